{{/* Each of these takes a dict with `root`, and with `part`, which is `manager` or a worker's. */}}

{{- define "baton.name" -}}
{{- $name := printf "%s-%s" .root.Release.Name .part -}}
{{- if gt (len $name) 63 }}{{ fail (printf "the name %s is longer than 63 characters; shorten the release's" $name) }}{{ end -}}
{{- $name -}}
{{- end }}

{{- define "baton.selector" -}}
app.kubernetes.io/name: baton
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .part | quote }}
{{- end }}

{{- define "baton.metadata" -}}
name: {{ include "baton.name" . }}
labels:
  {{- include "baton.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ .root.Release.Service }}
{{- end }}

{{- define "baton.url" -}}
http://{{ .root.Release.Name }}-manager.{{ .root.Release.Namespace }}.svc:7420
{{- end }}

{{/* The spec of a pod, less its containers. `pod` has the user's own fields, and `volumes` the chart's. */}}
{{- define "baton.pod" -}}
{{- $security := dict "runAsNonRoot" true "runAsUser" 65532 "runAsGroup" 65532 "seccompProfile" (dict "type" "RuntimeDefault") -}}
{{- $spread := dict "maxSkew" 1 "topologyKey" "kubernetes.io/hostname" "whenUnsatisfiable" "ScheduleAnyway" -}}
{{- $_ := set $spread "labelSelector" (dict "matchLabels" (include "baton.selector" . | fromYaml)) -}}
{{- /* Service links would set variables that begin with BATON_. */ -}}
{{- $spec := dict "securityContext" $security "enableServiceLinks" false "automountServiceAccountToken" false -}}
{{- $spec = merge $spec (dict "topologySpreadConstraints" (list $spread) "imagePullSecrets" .root.Values.imagePullSecrets) -}}
{{- $spec = mergeOverwrite $spec (deepCopy .pod) -}}
{{- $_ := set $spec "volumes" (concat .volumes (.pod.volumes | default list)) -}}
{{- toYaml $spec -}}
{{- end }}

{{- define "baton.restricted" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "baton.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "baton.metadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ .most }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "baton.selector" . | nindent 6 }}
{{- end }}

{{/* With `app` and `worker`: what the containers that run its code have in common. `key` is their BATON_TOKEN. */}}
{{- define "baton.code" -}}
{{ include "baton.restricted" . }}
resources: {{ toJson .worker.resources }}
volumeMounts: [{name: tmp, mountPath: /tmp}]
envFrom: {{ toJson .worker.envFrom }}
env:
  - {name: BATON_MAIN_NAME, value: {{ .app | quote }}}
  - {name: BATON_MAIN_ENV, value: {{ .root.Values.env | quote }}}
  - {name: BATON_MANAGER_NAMESPACE, value: {{ .root.Values.name | quote }}}
  - {name: BATON_URL, value: {{ include "baton.url" . | quote }}}
  - {name: BATON_REDIS_URL, valueFrom: {secretKeyRef: {{ toJson .root.Values.secrets.redisUrl }}}}
  - {name: BATON_METRICS_LISTEN, value: "0.0.0.0:9420"}
  - {name: BATON_SHUTDOWN_GRACE, value: "{{ int .worker.shutdownGrace }}s"}
  - {name: BATON_LOG_FORMAT, value: json}
  {{- with .key }}
  - {name: BATON_TOKEN, valueFrom: {secretKeyRef: {{ toJson . }}}}
  {{- end }}
  {{- range .worker.env }}
  - {{ toJson . }}
  {{- end }}
{{- end }}
