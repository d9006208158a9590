apiVersion: apps/v1
kind: DaemonSet
metadata: {name: spes, namespace: {{ quote .Release.Namespace }}}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: spes}
  template:
    metadata:
      labels: {app.kubernetes.io/name: spes, spes.enable: "false"}
      annotations:
        checksum/config: {{ include (print .Template.BasePath "/config.yaml") . | sha256sum | quote }}
    spec:
      # It reads the memory maps of other pods' processes, and pages them.
      hostPID: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      {{- range $field := list "nodeSelector" "tolerations" "affinity" "imagePullSecrets" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: agent
          image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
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
          resources: {{- toYaml .Values.resources | nindent 12 }}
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
            {{- with .Values.socketDirectory }}
            - {name: containerd, mountPath: {{ quote . }}, readOnly: true}
            {{- end }}
      volumes:
        # containerd's socket, wherever the distribution keeps it, and through its restarts.
        - {name: run, hostPath: {path: /run, type: Directory}}
        - {name: socket, hostPath: {path: /run/spes, type: DirectoryOrCreate}}
        - {name: cgroups, hostPath: {path: /sys/fs/cgroup, type: Directory}}
        - {name: state, hostPath: {path: /var/lib/spes, type: DirectoryOrCreate}}
        - {name: config, configMap: {name: spes}}
        - {name: gossip, secret: {secretName: {{ .Values.gossip.existingSecret | default "spes-gossip" | quote }}, optional: {{ not .Values.gossip.enabled }}, defaultMode: 0400}}
        {{- with .Values.socketDirectory }}
        - {name: containerd, hostPath: {path: {{ quote . }}, type: Directory}}
        {{- end }}
