# Books a flight, a hotel and a car as files in target/bookings. There is no car, so all are undone, last first.
# It exits 1, since the task fails: baton run examples/booking.yaml

methods:
  # One program does both: BATON_ACTION is `run` or `revert`.
  book:
    command:
      - sh
      - -euc
      - |
        mkdir -p target/bookings && cd target/bookings
        echo "$BATON_ACTION $1" >>log
        if [ "$BATON_ACTION" = revert ]; then rm -f -- "$1"; exit; fi
        [ "$2" -gt 0 ] || { echo "no $1 is left" >&2; exit 1; }
        echo "$BATON_IDEMPOTENCY_KEY" >"./$1"
        echo "$1 booked"
      - book
      - "[params.what]"
      - "[params.left]"

tasks:
  - id: trip
    commands:
      - {method: book, params: {what: flight, left: 12}, revert: true}
      - {method: book, params: {what: hotel, left: 3}, revert: true}
      - {method: book, params: {what: car, left: 0}, revert: true}
    on_failure:
      commands: [{method: echo, params: {sorry: "[kws.parent.error.message]"}}]
