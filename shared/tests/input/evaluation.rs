//! The work that conditions and templates take. It is counted in units, and never timed.

use baton_shared::{
    Failure, Json, TaskSpec,
    budget::Budget,
    condition::Condition,
    template::{self, Inputs, Scope},
};
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};

fn in_scope<T>(kws: &Json, run: impl FnOnce(&Scope) -> T) -> T {
    let inputs = Inputs { deps: vec![kws.clone(); 100], ..Inputs::default() };
    run(&Scope { id: "t", job_id: "j", kws: Some(kws), results: &[], inputs: &inputs, executor: None })
}

/// The outcome, and the units that it took.
fn decide(condition: &Value, kws: &Json) -> (Result<bool, Failure>, usize) {
    let budget = Budget::default();
    let condition = Condition::of_stage(&Json::of(condition), &budget);
    (condition.and_then(|condition| in_scope(kws, |scope| condition.holds_within(scope, &budget))), budget.spent())
}

fn any(test: Value) -> Value {
    json!({"kws.a": {"agg": {"any": test}}})
}

#[test]
fn common_shapes_take_work_in_proportion_to_their_size() {
    type Item = fn(usize) -> Value;
    let items: [Item; 4] =
        [|n| json!(n), |n| json!(format!("id-{n}")), |n| json!(10u64.pow(19) + n as u64), |n| json!({"id": [n]})];
    let object = |n: usize| Value::Object((0..n).map(|n| (format!("k{n}"), json!(n))).collect());
    let units = |n: usize| {
        let mut cases = Vec::from_iter(items.map(|item| {
            (
                any(json!({"in": "[kws.b]"})),
                json!({"a": Vec::from_iter((0..n).map(item)), "b": Vec::from_iter((n..2 * n).map(item))}),
            )
        }));
        let words =
            json!({"a": Vec::from_iter((0..n).map(items[1])), "b": object(n), "pattern": r"(?i)^\w+@(a|b){1,50}$"});
        let tests = [
            json!({"in": "[kws.b]"}),
            json!({"match": "[kws.pattern]"}),
            json!({"like": "%x_"}),
            json!({"eq": "[kws.b]"}),
        ];
        cases.extend(tests.map(|test| (any(test), words.clone())));
        cases.push((Value::from_iter((0..n).map(|n| json!({format!("kws.k{n}"): -1}))), object(n)));
        Vec::from_iter(cases.iter().map(|(condition, kws)| {
            let (outcome, units) = decide(condition, &Json::of(kws));
            assert_eq!(outcome, Ok(false), "{:.100}", condition.to_string());
            units
        }))
    };
    for (case, (few, many)) in units(1_500).into_iter().zip(units(15_000)).enumerate() {
        assert!(many < 12 * few, "case {case}: {few} units, and then {many}");
    }
}

#[test]
fn the_manuals_example_of_two_long_lists_is_within_the_limit() {
    let ids = |from: usize| Vec::from_iter((from..from + 100_000).map(|n| format!("order-{n}")));
    assert_eq!(
        decide(&any(json!({"in": "[kws.b]"})), &Json::of(&json!({"a": ids(0), "b": ids(100_000)}))).0,
        Ok(false)
    );
}

#[test]
fn many_references_into_a_large_value_read_it_once() {
    let kws = Json::of(&json!({"pad": "x".repeat(3 << 20), "list": Vec::from_iter(0..20_000)}));
    let params = Json::of(&Vec::from_iter((0..20_000).map(|n| format!("[kws.list.{n}]"))));
    assert_eq!(in_scope(&kws, |scope| template::render(&params, scope)), Ok(Json::of(&Vec::from_iter(0..20_000))));
}

#[test]
fn a_plain_pattern_searches_the_longest_text() {
    let kws = Json::of(&json!({"a": "some wörds, ".repeat(300_000) + "me@example.com"}));
    assert_eq!(decide(&json!({"kws.a": {"match": r"\b\w+@\w+\.(com|org)\b", "like": "%@_x%"}}), &kws).0, Ok(true));
}

#[test]
fn work_past_the_limit_fails_for_good_and_names_the_limit() {
    let mut random = 1u64;
    let noise = std::iter::repeat_with(|| {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        if random >> 63 == 0 { 'a' } else { 'b' }
    });
    let long = json!(String::from_iter(noise.take(1 << 20)));
    let deep = (0..60).fold(json!([long, long, long]), |inner, _| json!([inner]));
    for (condition, kws) in [
        (json!({"kws.a": {"match": "a[ab]{900}c"}}), json!({"a": long})),
        (any(json!({"in": "[kws.b]"})), json!({"a": vec!["c"; 1_000], "b": long})),
        (any(json!({"agg": {"any": Vec::from_iter(1..1_000)}})), json!({"a": vec![vec![0; 100]; 100]})),
        (json!({"kws.a": {"eq": "[kws.a]"}}), json!({"a": deep})),
        (json!({"kws.a": vec![json!({"match": "x{9000}"}); 1_000]}), json!({"a": ""})),
    ] {
        let failure = decide(&condition, &Json::of(&kws)).0.unwrap_err();
        assert!(failure.permanent && failure.message.contains("limit of 10000000 units"), "{failure}");
    }
}

#[test]
fn a_tasks_patterns_share_one_budget_when_it_is_checked() {
    let task =
        |stages| json!({"commands": vec![json!({"method": "a", "condition": {"id": {"match": "x{9000}"}}}); stages]});
    assert!(TaskSpec::parse(&task(1).to_string()).is_ok());
    assert!(TaskSpec::parse(&task(1_000).to_string()).unwrap_err().cause.contains("units of work"));
}

#[test]
fn a_template_that_would_be_too_large_is_refused_before_it_is_built() {
    let kws = Json::of(&json!({"a": "x".repeat(1 << 20)}));
    for params in [json!("[deps]"), json!(vec!["[kws.a]"; 100_000])] {
        let failure = in_scope(&kws, |scope| template::render(&Json::of(&params), scope)).unwrap_err();
        assert!(failure.message.contains("limit of 64 MiB"), "{failure}");
    }
}

#[test]
fn an_index_finds_just_what_a_comparison_does() {
    let values = r#"0 -0 0.0 1 1.0 1e0 "1" "\u0031" null 9007199254740993 9007199254740992 9007199254740992.0 1e400 [1] [1.0]
        {"a":1,"b":[2]} {"b":[2.0],"a":1} "\ud800" true"#;
    for (kept, sought) in values.split_whitespace().flat_map(|a| values.split_whitespace().map(move |b| (a, b))) {
        let kws = format!(r#"{{"a":[7,{sought}],"b":[10,11,12,13,14,15,16,17,18,{kept}]}}"#).parse().unwrap();
        let equal = decide(&json!({"kws.a.1": "[kws.b.9]"}), &kws).0;
        assert_eq!(decide(&any(json!({"in": "[kws.b]"})), &kws).0, equal, "{sought} and {kept}");
    }
}

#[test]
fn a_key_that_is_no_text_hides_no_other_member() {
    let kws: Json = r#"{"\ud800":1,"a":2}"#.parse().unwrap();
    assert_eq!(decide(&json!({"kws.a": 2}), &kws).0, Ok(true));
    assert_eq!(kws.merged(&r#"{"\u0061":3}"#.parse().unwrap()).text(), r#"{"\ud800":1,"\u0061":3}"#);
}

#[test]
fn canonical_text_is_as_stored_digests_need_it() {
    let value: Json =
        r#"{"b": [1.0, {"z": "\u00e9\n'", "y": {"\ud800": 1, "a": 2}}], "a\"": "\u007f", "a\"": {}}"#.parse().unwrap();
    assert_eq!(value.canonical(), r#"{"a\"":"\u{7f}","a\"":{},"b":[1.0,{"y":{"\ud800": 1, "a": 2},"z":"é\n'"}]}"#);
}

fn matches(pattern: &str, text: &str) -> Result<bool, Failure> {
    decide(&json!({"kws.a": {"match": "[kws.b]"}}), &Json::of(&json!({"a": text, "b": pattern}))).0
}

#[test]
fn a_repetition_right_after_a_flag_is_refused() {
    assert!(matches("a(?i)+", "a").unwrap_err().message.contains("repetition operator missing expression"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// The first release searched with `regex-lite`.
    #[test]
    fn a_pattern_finds_what_it_always_has(
        pattern in r"(\(\?[ims]\)|\(\?-i\))?([akKéÉ.^$|]|\\[wWdsbB]|\[\^?(a-k|É|K|\\w|\[:upper:\])\]|\(\?i:k\)|a[*+?]){0,4}",
        text in "[aAkKéÉ\u{212A}٣1 \n]{0,4}",
    ) {
        prop_assert_eq!(matches(&pattern, &text), Ok(regex_lite::Regex::new(&pattern).unwrap().is_match(&text)));
    }
}
