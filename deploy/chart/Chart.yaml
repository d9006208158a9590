apiVersion: v2
name: spes
description: Fewer cold starts and less idle memory for self-hosted FaaS
home: https://github.com/spes/spes
# A release sets both.
version: 0.0.0
appVersion: latest
# The container's appArmorProfile is that new.
kubeVersion: ">=1.30.0-0"
