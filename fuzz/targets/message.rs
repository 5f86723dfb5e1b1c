//! An entry of a stream is refused, or gives messages that survive being sent on.
#![no_main]

use baton_shared::wire::decode;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for message in decode(bytes) {
        match message {
            Ok(message) => assert_eq!(decode(message.encode().as_bytes()), [Ok(message)]),
            Err(error) => assert!(!error.cause.is_empty()),
        }
    }
});
