//! The first line is a template, and the rest is the value that its references find.
#![no_main]

use baton_fuzz::{in_scope, value};
use baton_shared::{
    Failure, Json,
    template::{escape, references, render},
};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (template, found) = text.split_once('\n').unwrap_or((text, r#"[{"a":[1,"\n"]},null]"#));
    let (Some(template), Some(found)) = (value(template), value(found)) else { return };
    in_scope(&found, |scope| {
        match render(&template, scope) {
            Ok(json) => assert_eq!(json.text().parse::<Json>(), Ok(json)),
            Err(failure) => assert!(failure.kind == Failure::TEMPLATE && references(template.raw()).count() > 0),
        }
        assert_eq!(render(&escape(&template), scope).as_ref(), Ok(&template));
        assert_eq!(render(&Json::string("[kws.a]"), scope).as_ref(), Ok(&found));
    });
});
