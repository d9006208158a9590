# Its name stands for the addresses of all agents: the seeds for gossip, and the targets to scrape.
apiVersion: v1
kind: Service
metadata:
  name: spes
  namespace: {{ quote .Release.Namespace }}
  labels: {app.kubernetes.io/name: spes}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: spes}
  ports:
    - {name: metrics, port: 9737}
