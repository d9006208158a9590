# The agent on every Linux node. It never talks to the API server. See docs/platforms.md.
# `make manifest` writes kubernetes.yaml from namespace.yaml and the chart.
apiVersion: v1
kind: Namespace
metadata:
  name: spes
  labels:
    # The other levels allow neither hostPID nor hostPath.
    pod-security.kubernetes.io/enforce: privileged
