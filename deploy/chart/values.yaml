image:
  repository: localhost/spes
  # Empty is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Lines of config.toml. A change restarts the agents. The chart itself sets listen, and gossip.key_file
# and gossip.join if gossip is enabled.
config: |
  # On cgroup v2 a pod may not swap unless the kubelet lets it. Without either, nothing is freed.
  # override_swap_limit = true

gossip:
  enabled: false
  # A Secret whose entry "key" is the output of `spes keygen`. Without one the chart makes a key and
  # keeps it through upgrades. That needs the cluster, so name one for Argo CD or `helm template`.
  existingSecret: ""

nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists
affinity: {}

resources:
  requests: {cpu: 20m, memory: 64Mi}

# The directory of containerd's socket, if that is not under /run. MicroK8s has /var/snap/microk8s/common/run.
socketDirectory: ""

# For the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
