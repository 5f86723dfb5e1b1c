# What durable functions do, in every language and in both test runners. `test_scenarios.py` runs it.
#
# A scenario's `program` is given to the task `interpret`, as its param `program`. A program is a list of parts, and its
# value is the list of theirs. Each call writes lines to the file TASK_ID.trace, which `scenario_trace.py` reads:
#
#   {"call": ATTEMPT}                       when it begins
#   {"saw": PATH, "value": VALUE}           when a step or a wait has given a value. One that raises gives {"error": KIND}
#   {"ran": TAG, "key": KEY}                when a step's function begins
#
# PATH is where the part is, as in "0.1.2": its index in its program, after the path of the enclosing part and the index of
# the branch or of the turn of the loop. `try`, `catch` and `finally` are the branches 0, 1 and 2, as are `then` and `else`.
#
# {step: NAME, tag, ms, fails, options}     takes `ms`, and gives its tag, which is NAME unless it is given. The first
#                                           `fails` times that this tag runs, it raises the interpreter's `Declined`.
#                                           `options` are the step's own: `max_retries`, `retry_delay` and `timeout`
# {sleep: NAME, for}                        null
# {receive: NAME, timeout, type}            the message. The type `bool` takes true or false. The type `stamped` takes an
#                                           object, and gives its `id`, which is by default a new UUID
# {call: NAME, task: PROGRAM, id}           the subtask's value. With the `id` X, the subtask's id is TASK_ID-X
# {gather: NAME, tasks, concurrency, settled}     their values; with `settled`, {"failed": TYPE} for each that failed
# {first: NAME, sides: [{name, message | timer | task}]}     [NAME, VALUE]
# {patched: NAME, then, else}               the value of that branch
# {continue: PROGRAM}                       continue_as_new
# {all: [PROGRAM]}                          side by side, as the language does it
# {all: {times, of: PROGRAM}}               so many branches that are alike. The test writes them out
# {race: [PROGRAM]}                         [INDEX, VALUE] of the first to end. Losers are cancelled where the language can
# {try: PROGRAM, catch, finally}            the value of `try`, or else [KIND, the value of `catch`]. With no `catch` the error
#                                           goes on. KIND is declined, timeout, subtask_failed, cancelled or other
# {loop: COUNT, do: PROGRAM}                a list of values
# {busy: MS, once}                          null, after work that is in no step. With `once`, only in the first call
# {limit: SECONDS, do: PROGRAM}             its value, or "late": the language's own timeout
# {fail: TYPE}                              a permanent failure
# {deployed: PROGRAM, before: PROGRAM}      `deployed` once the file TASK_ID.deployed is there
#
# `then` lists what the test does, in order:
#
# {waits: [NAME]}                           waits until the task is WAITING, with just these waits open
# {runs: TAG}                               waits until that step has begun
# {send: [NAME, VALUE], to}                 sends the task a message, or with `to` the subtask that has that `id`
# {pass: SECONDS}                           sleeps, or in a test runner calls `advance`
# deploy, {deploy: ID}                      writes TASK_ID.deployed for the task, or for the subtask that has that `id`
# cancel, retry, {retry: {from_step: NAME}}
# {ends: STATUS}                            waits until the task is done
#
# `options` are the task's. `before` does as `then` does, before the function's first call. At the end the task must be done,
# with this `result`, or with an `error` of this type whose message `says` this. `ran` lists every run of a step, in any order, and
# `one_key` says whether they all had one idempotency key. `steps` has the recorded names in order, and `logs` some text of the task's log.
# `calls` is how often the function was called, `unread` how many messages are left, and `subtasks` their statuses.
# Unless it is retried, deployed or continued, each call must also see what the one before it saw, in the same order.
# `not_in` lists where a scenario has no meaning: async, threads, node, rust, or runner for both test runners.

- name: branches with the same names keep their own results
  program:
    - all:
        - [{step: lookup, tag: ann, ms: 200}, {step: charge, tag: ann paid}]
        - [{step: lookup, tag: bob}, {step: charge, tag: bob paid}]
    - {sleep: rest, for: 0.01}
  result: [[[ann, ann paid], [bob, bob paid]], null]
  ran: [ann, ann paid, bob, bob paid]

- name: branches that do outside work first keep their own results
  not_in: [node, rust]
  program:
    - all:
        - [{busy: 200, once: true}, {step: charge, tag: ann}]
        - [{busy: 20}, {step: charge, tag: bob}]
    - {sleep: rest, for: 0.01}
  result: [[[null, ann], [null, bob]], null]
  ran: [ann, bob]

- name: branches that race for a name after outside work are refused
  not_in: [async, threads]
  program:
    - all:
        - [{busy: 200}, {step: charge, tag: ann}]
        - [{busy: 20}, {step: charge, tag: bob}]
  error: invalid_step
  says: its own name

- name: a loop can do outside work between its steps
  program: [{loop: 2, do: [{busy: 10}, {step: poll}]}, {sleep: rest, for: 0.01}]
  result: [[[null, poll], [null, poll]], null]
  steps: [poll, poll#2, rest]

- name: the first message to come wins a race
  program: [{race: [[{receive: approve}], [{receive: cancel}]]}, {sleep: rest, for: 0.01}]
  then: [{waits: [approve, cancel]}, {send: [cancel, 1]}]
  result: [[1, [1]], null]

- name: the first of two early messages wins a race
  program: [{race: [[{receive: approve}], [{receive: cancel}]]}, {sleep: rest, for: 0.01}]
  before: [{send: [cancel, 1]}, {send: [approve, 2]}]
  result: [[1, [1]], null]

- name: a sleep wins a race against a message that never comes
  program: [{race: [[{receive: approve}], [{sleep: late, for: 0.3}]]}]
  then: [{pass: 0.3}]
  result: [[1, [null]]]

- name: the message that loses a race is left for the next turn
  not_in: [threads]
  program: [{loop: 3, do: [{race: [[{receive: a}], [{receive: b}]]}]}]
  before: [{send: [b, 1]}, {send: [a, 2]}, {send: [b, 3]}]
  result: [[[[1, [1]]], [[0, [2]]], [[1, [3]]]]]
  unread: 0

- name: a step that has begun and lost keeps its number
  not_in: [threads, node]
  program:
    - race: [[{step: a, tag: loser, ms: 300}], [{step: b}, {step: a, tag: winner}]]
    - {sleep: rest, for: 0.01}
    - {step: a, tag: later}
  result: [[1, [b, winner]], null, later]
  steps: [b, a#2, rest, a#3]

- name: a step wins a race in every call
  program: [{race: [[{step: slow, ms: 300}], [{step: quick}]]}, {sleep: rest, for: 0.01}, {sleep: rest, for: 0.01}]
  result: [[1, [quick]], null, null]

- name: a message that comes while a step runs wins the race
  not_in: [runner]
  program: [{race: [[{step: slow, ms: 4000}], [{receive: stop}]]}]
  then: [{pass: 0.5}, {send: [stop, 1]}]
  result: [[1, [1]]]

- name: waits that are side by side are all open at once
  program: [{all: [[{receive: one}], [{receive: two}], [{receive: three, timeout: 1h}]]}]
  then: [{waits: [one, two, three]}, {send: [two, 2]}, {waits: [one, three]}, {send: [three, 3]}, {send: [one, 1]}]
  result: [[[1], [2], [3]]]
  steps: [two, three, one]

- name: two calls run together
  program:
    - all:
        - [{call: a, id: a, task: [{receive: go}]}]
        - [{call: b, id: b, task: [{step: b}]}]
        - [{gather: c, tasks: [[{step: c}], [{step: d}]], concurrency: 1}]
  then: [{waits: [a]}, {send: [go, 1], to: a}]
  result: [[[[1]], [[b]], [[[c], [d]]]]]

- name: a timeout of the language around a wait is refused
  not_in: [threads]
  program: [{limit: 0.2, do: [{receive: approve}]}, {step: after}]
  error: invalid_step
  says: timeout
  ran: []

- name: a failure that was caught is not run again
  program:
    - try: [{step: charge, fails: 1}]
      catch: [{sleep: pause, for: 0.01}, {step: charge}]
    - {sleep: rest, for: 0.01}
  result: [[declined, [null, charge]], null]
  ran: [charge, charge]
  steps: [charge, pause, charge#2, rest]

- name: a failure that ends the call is retried, whatever its finally did
  options: {max_retries: 1, retry_delay: 0}
  program: [{try: [{step: charge, fails: 1}], finally: [{step: unlock}]}, {sleep: rest, for: 0.01}]
  result: [[charge], null]
  ran: [charge, unlock, charge]
  steps: [unlock, charge, rest]

- name: a failure that ends the task is not kept
  program: [{step: first}, {step: charge, fails: 1}]
  error: Declined
  steps: [first]

- name: a fallback that fails is retried without the step before it
  options: {max_retries: 1, retry_delay: 0}
  program: [{try: [{step: card, fails: 9}], catch: [{step: invoice, fails: 1}]}]
  result: [[declined, [invoice]]]
  ran: [card, invoice, invoice]

- name: outside work beside a wait gets to its step
  program: [{all: [[{receive: answer}], [{busy: 150}, {step: ask}]]}]
  then: [{waits: [answer]}, {send: [answer, 1]}]
  result: [[[1], [null, ask]]]
  steps: [ask, answer]

- name: nested branches beside a wait get to their step
  program:
    - all:
        - [{receive: answer}]
        - [{all: [[{all: [[{all: [[{all: [[{all: [[{step: a}]]}]]}]]}]]}]]}, {step: ask}]
  then: [{waits: [answer]}, {send: [answer, 1]}]
  steps: [a, ask, answer]

- name: a failure beside a wait is reported after a slow finally
  program: [{all: [[{receive: answer}], [{try: [{step: ask, fails: 1}], finally: [{busy: 100}]}]]}]
  error: Declined

- name: messages that are there replay nothing
  program: [{loop: 5, do: [{receive: m}]}]
  before: [{send: [m, 1]}, {send: [m, 2]}, {send: [other, 0]}, {send: [m, 3]}, {send: [m, 4]}, {send: [m, 5]}]
  result: [[[1], [2], [3], [4], [5]]]
  calls: 1
  unread: 1

- name: a function that lingers goes on from where it is
  options: {linger: 1h}
  program: [{loop: 2, do: [{receive: m}, {step: answer}]}, {sleep: rest, for: 0.01}, {call: last, task: [{step: a}]}]
  then: [{waits: [m]}, {send: [m, 1]}, {waits: [m#2]}, {send: [m, 2]}]
  result: [[[1, answer], [2, answer]], null, [a]]
  calls: 1

- name: first leaves a message unread, drops a timer and cancels a subtask
  program:
    - first: gate
      sides:
        - {name: approved, message: approval}
        - {name: withdrawn, message: withdraw}
        - {name: late, timer: 1h}
        - {name: cleared, task: [{receive: never}]}
    - {receive: go}
  then: [{waits: [gate]}, {send: [withdraw, 1]}, {send: [approval, 2]}, {waits: [go]}, {send: [go, 3]}]
  result: [[withdrawn, 1], 3]
  steps: [gate, go]
  unread: 1
  subtasks: [CANCELLED]

- name: first goes to what was ready first
  program:
    - {first: gate, sides: [{name: a, message: a}, {name: b, message: b}, {name: now, timer: 0}]}
    - {receive: a}
  before: [{send: [b, 1]}, {send: [a, 2]}]
  result: [[b, 1], 2]

- name: a timer wins a first only when its time has passed
  program: [{first: gate, sides: [{name: a, message: a}, {name: late, timer: 2}]}]
  then: [{waits: [gate]}, {pass: 2}]
  result: [[late, null]]

- name: a subtask wins a first
  program: [{first: gate, sides: [{name: late, timer: 1h}, {name: cleared, task: [{step: check}]}]}]
  result: [[cleared, [check]]]

- name: a subtask that fails first raises
  program: [{first: gate, sides: [{name: late, timer: 1h}, {name: cleared, task: [{fail: fraud}]}]}]
  error: subtask_failed

- name: a step has its own retries
  program: [{step: quote, fails: 2, options: {max_retries: 2, retry_delay: 0.01}}]
  result: [quote]
  ran: [quote, quote, quote]
  steps: [quote (try 1), quote (delay 1), quote (try 2), quote (delay 2), quote]
  one_key: true

- name: a step that has used up its retries raises, and has them again when the task is retried
  options: {max_retries: 1, retry_delay: 0}
  program: [{step: quote, fails: 3, options: {max_retries: 1, retry_delay: 0}}]
  result: [quote]
  ran: [quote, quote, quote, quote]
  one_key: true

- name: a step that never succeeds ends its task
  options: {max_retries: 1, retry_delay: 0}
  program: [{step: quote, fails: 99, options: {max_retries: 1, retry_delay: 0}}]
  error: Declined
  ran: [quote, quote, quote, quote]

- name: a long delay between tries holds no slot
  not_in: [runner]
  program: [{step: quote, fails: 1, options: {max_retries: 1, retry_delay: 1h}}]
  then: [{waits: [quote (delay 1)]}, cancel]
  error: cancelled

- name: a step has its own timeout
  program: [{try: [{step: slow, ms: 1500, options: {timeout: 0.05}}], catch: []}, {sleep: rest, for: 0.01}]
  result: [[timeout, []], null]
  ran: [slow]

- name: a settled gather gives each result or failure
  program: [{gather: all, settled: true, tasks: [[{step: a}], [{fail: broken}], [{step: c}]]}, {sleep: rest, for: 0.01}]
  result: [[[a], {failed: broken}, [c]], null]

- name: a gather starts only so many at once
  program:
    - gather: all
      concurrency: 2
      tasks: [[{receive: go}], [{receive: go}], [{receive: go}], [{receive: go}], [{receive: go}]]
  then: [{waits: [all]}, {pass: 0.3}, cancel]
  error: cancelled
  subtasks: [CANCELLED, CANCELLED]

- name: a subtask that is left running when the function returns is cancelled
  program: [{race: [[{call: slow, task: [{receive: never}]}], [{receive: go}]]}]
  then: [{waits: [slow, go]}, {send: [go, 1]}]
  result: [[1, [1]]]
  subtasks: [CANCELLED]

- name: continuing as new keeps the unread messages and no steps
  program: [{step: a}, {receive: m}, {continue: [{step: a}, {receive: m}, {receive: m}]}]
  before: [{send: [m, 1]}, {send: [m, 2]}, {send: [m, 3]}]
  result: [a, 2, 3]
  ran: [a, a]
  steps: [a, m, m#2]
  one_key: false

- name: a cancelled function tidies up
  options: {cleanup: 1m}
  program:
    - {step: book}
    - try: [{all: [[{receive: go}], [{call: child, task: [{receive: never}]}]]}, {step: never}]
      finally: [{step: unbook}, {sleep: settle, for: 0.01}, {step: notify}]
  then: [{waits: [go, child]}, cancel]
  error: cancelled
  ran: [book, unbook, notify]
  subtasks: [CANCELLED]

- name: a function that is cancelled in its first step tidies up
  not_in: [runner]
  options: {cleanup: 1m}
  program: [{try: [{step: book, ms: 2000}], catch: [{step: unbook}]}]
  then: [{runs: book}, {pass: 0.2}, cancel]
  error: cancelled
  ran: [book, unbook]

- name: cleanup has only so long
  options: {cleanup: 1}
  program: [{try: [{receive: go}], finally: [{step: a}, {receive: never}, {step: b}]}]
  then: [{waits: [go]}, cancel, {pass: 1}]
  error: cancelled
  ran: [a]

- name: with no cleanup a cancelled function runs no code
  program: [{try: [{step: book}, {receive: go}], finally: [{step: unbook}]}]
  then: [{waits: [go]}, cancel]
  error: cancelled
  ran: [book]
  calls: 1

- name: patched is true for a new run
  program: [{patched: v2, then: [{step: new}], else: [{step: old}]}, {sleep: rest, for: 0.01}]
  result: [[new], null]

- name: patched is false for a run that went past under the old code
  program:
    - before: [{step: old}, {receive: go}, {sleep: rest, for: 0.01}]
      deployed:
        - {patched: v2, then: [{step: new}], else: [{step: old}]}
        - {receive: go}
        - {patched: v3, then: [{step: newer}], else: []}
        - {sleep: rest, for: 0.01}
  then: [{waits: [go]}, deploy, {send: [go, 1]}]
  result: [[[old], 1, [newer], null]]
  ran: [old, newer]

- name: a renamed step is in the log
  not_in: [runner]
  program: [{before: [{step: mail}, {receive: go}], deployed: [{step: send}, {receive: go}]}]
  then: [{waits: [go]}, deploy, {send: [go, 1]}]
  result: [[send, 1]]
  logs: "`mail`"

- name: a wait that the code no longer has is dropped
  program:
    - before: [{all: [[{receive: a}], [{call: b, task: [{receive: never}]}]]}]
      deployed: [{receive: a}, {receive: c}]
  then: [{waits: [a, b]}, deploy, {send: [a, 1]}, {waits: [c]}, {send: [c, 2]}]
  result: [[1, 2]]
  subtasks: [CANCELLED]

- name: a message that does not fit is waited for again after a retry
  not_in: [runner]
  program: [{try: [{receive: answer, type: bool}], finally: [{step: tidy}]}]
  then: [{send: [answer, {ok: 1}]}, {ends: FAILED}, retry, {waits: [answer]}, {send: [answer, true]}]
  result: [[true]]

- name: a message that does not fit fails the task
  options: {max_retries: 3}
  program: [{receive: answer, type: bool}]
  before: [{send: [answer, {ok: 1}]}]
  error: invalid_message
  calls: 1

- name: a default of a message has one value
  not_in: [rust]
  program: [{receive: m, type: stamped}, {sleep: rest, for: 0.01}, {sleep: rest, for: 0.01}]
  before: [{send: [m, {}]}]
  steps: [m, rest, rest#2]

- name: a timeout is caught, and the late message goes to the next receive
  program: [{try: [{receive: m, timeout: 0.2}], catch: [{receive: m}]}]
  then: [{pass: 0.2}, {waits: [m#2]}, {send: [m, 1]}]
  result: [[timeout, [1]]]

- name: a failed subtask with its own id runs again from its step
  not_in: [runner]
  program: [{call: child, id: child, task: [{before: [{fail: broken}], deployed: [{step: a}]}]}]
  then: [{ends: FAILED}, {deploy: child}, {retry: {from_step: child}}]
  result: [[[a]]]

- {name: a bad duration, program: [{sleep: rest, for: 5 parsecs}], error: invalid_step, says: "`5 parsecs` is not a duration", not_in: [rust]}
- {name: a bad timeout, program: [{receive: m, timeout: soon}], error: invalid_step, says: "`soon` is not a duration", not_in: [rust]}
- {name: an empty name, program: [{step: ""}], error: invalid_step, says: "a step's name cannot be empty"}
- {name: a name with a line break, program: [{sleep: "a\nb", for: 1}], error: invalid_step, says: "a step's name cannot have control characters"}
- {name: a first with no sides, program: [{first: gate, sides: []}], error: invalid_step, says: "needs at least one thing to wait for"}
- {name: a bad count of retries, program: [{step: a, options: {max_retries: -1}}], error: invalid_step, says: "a whole number, 0 or more", not_in: [rust]}
- {name: too many open waits, program: [{all: {times: 1001, of: [{receive: m}]}}], error: invalid_step, says: "1000 open waits", not_in: [threads]}
