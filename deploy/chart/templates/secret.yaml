{{- if and .Values.gossip.enabled (not .Values.gossip.existingSecret) }}
apiVersion: v1
kind: Secret
metadata: {name: spes-gossip, namespace: {{ quote .Release.Namespace }}}
data:
  key: {{ lookup "v1" "Secret" .Release.Namespace "spes-gossip" | dig "data" "key" (randBytes 32 | b64enc) | quote }}
{{- end }}
