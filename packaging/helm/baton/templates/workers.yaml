{{- range $app, $own := .Values.workers }}
{{- $worker := mergeOverwrite (deepCopy $.Values.workerDefaults) (deepCopy $own) }}
{{- $word := $app | lower | replace "_" "-" }}
{{- $main := dict "root" $ "part" (printf "worker-%s" $word) }}
{{- $volumes := list (dict "name" "tmp" "emptyDir" dict) }}
{{- range $isCanary := ternary (list false true) (list false) (not (empty $worker.canary.image)) }}
{{- $it := ternary (dict "root" $ "part" (printf "canary-%s" $word)) $main $isCanary }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
spec:
  {{- if $isCanary }}
  replicas: {{ $worker.canary.replicas }}
  {{- else if not $worker.autoscaling.enabled }}
  replicas: {{ $worker.replicas }}
  {{- end }}
  strategy: {rollingUpdate: {maxSurge: 25%, maxUnavailable: 0}}
  selector:
    matchLabels:
      {{- include "baton.selector" $it | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "baton.selector" $it | nindent 8 }}
    spec:
      {{- /* With a shared namespace, the pod's first process collects those that handlers leave behind. */}}
      {{- $pod := merge (deepCopy $worker.pod) (dict "shareProcessNamespace" true "terminationGracePeriodSeconds" (add $worker.shutdownGrace 15)) }}
      {{- include "baton.pod" (dict "root" $ "part" $it.part "pod" $pod "volumes" $volumes) | nindent 6 }}
      containers:
        - name: worker
          image: {{ ternary $worker.canary.image $worker.image $isCanary | quote }}
          {{- $flags := list "--processes" (toString (int $worker.processes)) "--concurrency" (toString (int $worker.concurrency)) }}
          command: {{ concat (list "baton" "worker" $worker.target) $flags (ternary (list "--canary") (list) $isCanary) $worker.args | toJson }}
          {{- include "baton.code" (dict "root" $ "app" $app "worker" $worker "key" $worker.key) | nindent 10 }}
          ports: [{name: metrics, containerPort: 9420}]
          # The code has two minutes to load.
          startupProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 2, failureThreshold: 65}
          livenessProbe: {httpGet: {path: /healthz, port: metrics}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}, timeoutSeconds: 3, periodSeconds: 2}
{{- end }}
---
{{ include "baton.budget" (dict "root" $ "part" $main.part "most" "25%") }}
{{- if $worker.check }}
{{- $it := dict "root" $ "part" (printf "check-%s" $word) }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
  annotations: {helm.sh/hook: pre-upgrade, helm.sh/hook-delete-policy: "before-hook-creation,hook-succeeded"}
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      {{- include "baton.pod" (dict "root" $ "part" $it.part "pod" $worker.pod "volumes" $volumes) | nindent 6 }}
      containers:
        - name: check
          # A canary takes unfinished tasks too, and has the newer code.
          image: {{ $worker.canary.image | default $worker.image | quote }}
          command: [baton, check, {{ $worker.target | quote }}]
          {{- include "baton.code" (dict "root" $ "app" $app "worker" $worker "key" $.Values.secrets.readKey) | nindent 10 }}
{{- end }}
{{- if $worker.autoscaling.enabled }}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  {{- include "baton.metadata" $main | nindent 2 }}
spec:
  secretTargetRef: [{{ merge (dict "parameter" "token") $.Values.secrets.readKey | toJson }}]
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "baton.metadata" $main | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ include "baton.name" $main }}}
  minReplicaCount: {{ $worker.autoscaling.min }}
  maxReplicaCount: {{ $worker.autoscaling.max }}
  pollingInterval: 5
  triggers:
    - type: metrics-api
      authenticationRef: {name: {{ include "baton.name" $main }}}
      metadata:
        url: {{ include "baton.url" $main }}/v1/apps/{{ $app }}/demand
        valueLocation: tasks
        targetValue: "{{ mul $worker.processes $worker.concurrency }}"
        authMode: bearer
{{- end }}
{{- end }}
