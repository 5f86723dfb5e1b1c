# An order that waits for a person's approval if it is large. It holds no executor meanwhile.
#
#   baton dev examples/approval.yaml &
#   baton message order-1042 '{"approved": true, "by": "finance"}'
#   baton get order-1042 --wait

id: order-1042
kws: {total: 1250, limit: 1000}
notify: true
commands:
  - {method: echo, params: {order: "[id]", total: "[kws.total]"}}
  - method: _MESSAGE_
    max_timeout: 3d
    condition: {0.total: {gt: "[kws.limit]"}}
  # A skipped stage's result is null, so a small order goes straight through.
  - method: fail
    params: {message: the order was not approved}
    condition: {0.total: {gt: "[kws.limit]"}, 1.approved: {ne: true}}
  - {method: echo, params: {shipped: "[0.order]", approved_by: "[1.by:nobody]"}}
