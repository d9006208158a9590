apiVersion: v1
kind: ConfigMap
metadata: {name: spes, namespace: {{ quote .Release.Namespace }}}
data:
  config.toml: |
    listen = ":9737"
    {{- if .Values.gossip.enabled }}
    gossip.key_file = "/etc/spes-gossip/key"
    gossip.join = ["spes.{{ .Release.Namespace }}.svc"]
    {{- end }}
    {{- trim .Values.config | nindent 4 }}
