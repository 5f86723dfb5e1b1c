//! An entry of a stream is refused, or gives messages that survive being sent on. A wait in one can be checked.
#![no_main]

use baton_shared::wire::{Message, StepWait, decode};

fn waits_of(message: &Message) -> Vec<&StepWait> {
    match message {
        Message::WriteWaits(report) => report.open.iter().collect(),
        Message::WriteStage(report) => report.wait.as_deref().into_iter().collect(),
        _ => Vec::new(),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for message in decode(bytes) {
        match message {
            Ok(message) => {
                waits_of(&message).into_iter().for_each(baton_fuzz::check_wait);
                assert_eq!(decode(message.encode().as_bytes()), [Ok(message)])
            }
            Err(error) => assert!(!error.cause.is_empty()),
        }
    }
});
