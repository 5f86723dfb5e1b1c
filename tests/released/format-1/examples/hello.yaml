# The smallest useful task file: baton run examples/hello.yaml
id: hello
kws: {name: world}
commands:
  - {method: sleep, params: {seconds: 0.2}}
  # A string that is wholly one reference becomes the value it names.
  - {method: echo, params: {hello: "[kws.name]"}}
