# Prometheus alerts for one set of managers. With several sets, keep them apart by a label of your own.
groups:
  - name: baton
    rules:
      - alert: BatonHasNoLeader
        expr: absent(baton_manager_leader == 1)
        for: 1m
        annotations: {summary: "No manager holds the lease, so no task starts."}
      - alert: BatonManagerIsNotReady
        expr: baton_manager_ready == 0
        for: 1m
        annotations: {summary: "{{ $labels.instance }} cannot reach its database or Redis."}
      - alert: BatonRowsAreSetAside
        expr: baton_manager_set_aside > 0
        for: 10m
        annotations: {summary: "A lock, a constraint or a trigger keeps rows of the table `tasks` from being written."}
      - alert: BatonHasNoExecutor
        expr: baton_manager_backlog{app!~"board:.*"} > 0 and baton_manager_slots == 0
        for: 2m
        annotations: {summary: "{{ $labels.app }} has due tasks and no executor."}
      - alert: BatonBacklogIsOld
        expr: baton_manager_oldest_due_seconds > 600
        for: 5m
        annotations: {summary: "A task of {{ $labels.app }} has been due for over ten minutes."}
      - alert: BatonTasksAreFailing
        expr: >
          sum by (app) (rate(baton_manager_status_changes_total{status="FAILED"}[10m]))
          > 0.05 * sum by (app) (rate(baton_manager_status_changes_total{status="EXECUTED"}[10m]))
        for: 10m
        annotations: {summary: "Over 5% of the attempts of {{ $labels.app }} fail."}
      - alert: BatonTasksHaveFailedForGood
        expr: sum by (app) (increase(baton_manager_failures_total[10m])) > 0
        annotations: {summary: "Tasks of {{ $labels.app }} have failed, and have no retry left."}
      - alert: BatonDatabaseIsTheLimit
        expr: rate(baton_manager_commit_seconds_sum[5m]) > 0.7 and on (instance) sum by (instance) (baton_manager_backlog) > 10000
        for: 15m
        annotations: {summary: "The leader is nearly always waiting for a commit, and has a backlog."}
