# baton submit examples/executor/task.yaml --wait
app_name: shop
commands:
  - method: price
    params: {items: [{name: tea, count: 2}, {name: mug, count: 1}]}
  - method: invoice
    params: {customer: customer-17, cents: "[0.cents]"}
