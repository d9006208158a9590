# The agent on every Linux node. It never talks to the API server. See docs/platforms.md.
# `make manifest` writes kubernetes.yaml from namespace.yaml and the chart.
apiVersion: v1
kind: Namespace
metadata:
  name: spes
  labels:
    # The other levels allow neither hostPID nor hostPath.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata: {name: spes, namespace: "spes"}
data:
  config.toml: |
    listen = ":9737"
    # On cgroup v2 a pod may not swap unless the kubelet lets it. Without either, nothing is freed.
    # override_swap_limit = true

---
# Its name stands for the addresses of all agents: the seeds for gossip, and the targets to scrape.
apiVersion: v1
kind: Service
metadata:
  name: spes
  namespace: "spes"
  labels: {app.kubernetes.io/name: spes}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: spes}
  ports:
    - {name: metrics, port: 9737}

---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: spes, namespace: "spes"}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: spes}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spes, spes.enable: "false"}
      annotations:
        checksum/config: "d1667c081673c213e8ed4aece7462b03313b00a9f20df0b1eb31f6de35c04228"
    spec:
      # It reads the memory maps of other pods' processes, and pages them.
      hostPID: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: "localhost/spes:latest"
          imagePullPolicy: IfNotPresent
          args: [agent, --node-name=$(NODE_NAME)]
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          ports:
            - {name: metrics, containerPort: 9737}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests:
              cpu: 20m
              memory: 64Mi
          securityContext:
            readOnlyRootFilesystem: true
            # The default profiles keep a container away from other containers' processes and cgroups.
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
            capabilities:
              drop: [ALL]
              add:
                - SYS_ADMIN # Load eBPF, and enter pods' network namespaces and the node's cgroup namespace.
                - NET_ADMIN # Attach to cgroups, and name the node's network namespace in a pod's.
                - SYS_PTRACE # Read other processes' memory maps.
                - SYS_NICE # process_madvise, which pages them out and in.
                - IPC_LOCK # Keep in RAM, during a page-out, the pages that a neighbour uses.
                - DAC_OVERRIDE # Open the files under /proc that belong to a function's user.
          volumeMounts:
            - {name: run, mountPath: /run, readOnly: true}
            - {name: socket, mountPath: /run/spes}
            - {name: cgroups, mountPath: /sys/fs/cgroup}
            - {name: state, mountPath: /var/lib/spes}
            - {name: config, mountPath: /etc/spes, readOnly: true}
            - {name: gossip, mountPath: /etc/spes-gossip, readOnly: true}
      volumes:
        # containerd's socket, wherever the distribution keeps it, and through its restarts.
        - {name: run, hostPath: {path: /run, type: Directory}}
        - {name: socket, hostPath: {path: /run/spes, type: DirectoryOrCreate}}
        - {name: cgroups, hostPath: {path: /sys/fs/cgroup, type: Directory}}
        - {name: state, hostPath: {path: /var/lib/spes, type: DirectoryOrCreate}}
        - {name: config, configMap: {name: spes}}
        - {name: gossip, secret: {secretName: "spes-gossip", optional: true, defaultMode: 0400}}
