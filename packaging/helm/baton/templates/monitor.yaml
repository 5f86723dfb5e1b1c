{{- if .Values.serviceMonitor.enabled }}
{{- $it := dict "root" $ "part" "metrics" }}
# It finds the workers, whose pods alone have a port of this name.
apiVersion: v1
kind: Service
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  ports: [{name: metrics, port: 9420, targetPort: metrics}]
  selector: {app.kubernetes.io/name: baton, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
    {{- range $name, $value := .Values.serviceMonitor.labels }}
    {{ $name }}: {{ $value | quote }}
    {{- end }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: baton, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
  endpoints:
    - {port: http, authorization: {credentials: {{ toJson .Values.secrets.readKey }}}}
    - {port: metrics}
{{- end }}
