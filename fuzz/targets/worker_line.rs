//! A line from a worker is refused with a cause, or gives a message. An error in it can be reported to the manager.
#![no_main]

use baton_executor::{CallEvent, WorkerMessage};
use baton_shared::{Failure, Json};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for line in String::from_utf8_lossy(bytes).lines() {
        match WorkerMessage::parse(line) {
            Ok(WorkerMessage::Answer(_, Err(failure))) => assert!(Json::of(&failure).decode::<Failure>().is_ok()),
            Ok(WorkerMessage::Answer(_, Ok(result))) => assert_eq!(result.text().parse(), Ok(result)),
            Ok(WorkerMessage::Ready(ready)) => drop(ready.definitions.check()),
            Ok(WorkerMessage::About(_, CallEvent::Wait(Ok(wait)))) => baton_fuzz::check_wait(&wait),
            Ok(WorkerMessage::About(_, CallEvent::Step { error: Some(failure), .. })) => {
                assert!(Json::of(&failure).decode::<Failure>().is_ok())
            }
            Ok(_) => {}
            Err(error) => assert!(!error.cause.is_empty()),
        }
    }
});
