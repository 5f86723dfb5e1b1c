//! No parser panics, and what one accepts survives a round trip.

use baton_shared::{
    Json, Span, TaskSpec, TimeInput, Timestamp,
    condition::Condition,
    config::Config,
    cron::{Schedule, zone},
    document::{TaskFile, decode},
    json,
    template::{Inputs, Scope, references, render},
    wire::{self, Message},
};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use crate::strategies::{damaged, json_of, plain_json, quoted, word};

const TASK_FILES: &[&str] = &[
    "methods:\n  sum: {command: [cat, '[params.a]'], output: json}\ntasks:\n- &a\n  id: 1\n  delay: 2h 30m\n  \
     description: |\n    é\n  commands:\n  - {method: echo, params: {a: 0.10}, revert: true}\n- <<: *a\n  id: b\n",
    r#"{"cron":"*/5 1 * * 7","timezone":"Europe/Paris","next_run":"2030-03-31 02:30:00.5","kws":{"a":[1]},"commands":[
     {"method":"_MAP_","params":{"items":"[kws.a]","commands":[{"method":"a","condition":{"item":{"gt":1}}}]}}]}"#,
];
const CONFIGS: &[&str] = &[
    "main: {name: m}\nvars: {a: 3s, on: yes}\nservices:\n- cls: TaskManager\n  enabled: '[on]'\n  settings:\n    \
     lease: '[a]'\n    routes: {'x.*': x}\n- {cls: HttpService, settings: {listen: '[l:127.0.0.1:1]'}}\n",
    "- cls: RedisTransportService\n  settings: {url: 'redis://u:p@127.0.0.1:1/2'}\n- cls: TaskExecutor\n  settings:\n    \
     concurrency: 4\n    methods: {a: {command: [cat]}}\n- {cls: RedisListener, settings: {topic: t}}\n",
];
const ENTRIES: &[&str] = &[
    r#"{"method":"run_task","params":{"task_id":"t","job_id":"j","attempt":1,"stage":0,"until":1,"budget":0.5,"reply_to":"r","commands":[{"method":"a"}]}}"#,
    r#"[{"method":"sequence","params":{"executor_id":"e","seq":1,"confirmed":0}},{"method":"write_stage","params":{"task_id":1,"attempt":1,"stage":0,"executor_id":"e","error":{"type":"x","retry_after":"1s"}}}]"#,
    r#"{"method":"ping","params":{"executor_id":"e","app_name":"a","slots":1,"methods":["m"],"version":"1","interval":5,"tasks":[["t",1]]}}"#,
];
const PATHS: &str = "kws kws.a kws.a.0 0 0.a.b 1 99999999999999999999 id item index deps deps.0 executor.a";
const OPERATORS: &str = "eq ne gt ge lt le in has match like not agg sum min max all any len";

fn with_value<T>(value: &str, run: impl FnOnce(&Scope) -> T) -> T {
    let (kws, results) = (parsed(&format!(r#"{{"a":{value}}}"#)), [parsed(value)]);
    let inputs = Inputs { item: Some(parsed(value)), index: Some(0), deps: results.to_vec() };
    run(&Scope { id: "t", job_id: "j", kws: Some(&kws), results: &results, inputs: &inputs, executor: None })
}

fn parsed(text: &str) -> Json {
    text.parse().unwrap()
}

fn template() -> impl Strategy<Value = String> {
    (word(PATHS), r"(:[\[\]{}a1:é]{0,3})?", "`?", "`?")
        .prop_map(|(path, default, a, b)| format!("{a}[{path}{default}]{b}"))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn json_passes_through_a_task_a_template_and_a_report_unchanged(value in plain_json()) {
        let spread = Vec::from_iter(json::tokens(&value).map(|token| token.text)).join("\r\n ");
        let file = format!(r#"{{"commands": [{{"method": "echo", "params": [{spread}, "[kws.a]",{}"[item]"]}}]}}"#, '\n');
        let stored = json::to_text(&TaskFile::parse(&file).unwrap().tasks[0]);
        let params = TaskSpec::parse(&stored).unwrap().commands[0].params();
        let result = with_value(&value, |scope| render(&params, scope)).unwrap();
        let report = r#"{"method":"write_stage","params":{"task_id":"t","attempt":1,"stage":0,"executor_id":"e","result":"#;
        let sent = wire::decode(format!("{report}{result}}}}}").as_bytes()).remove(0).unwrap().encode();
        let Ok(Message::WriteStage(read)) = wire::decode(sent.as_bytes()).remove(0) else { panic!("{sent}") };
        prop_assert_eq!(read.result.unwrap().to_string(), format!("[{value},{value},{value}]"));
    }

    #[test]
    fn json_inside_yaml_keeps_its_value(value in json_of("[ -~é語😀\\x00\\n]{0,8}", "[a-z0-9 ]{0,4}")) {
        let file = TaskFile::parse(&format!("commands: [{{method: echo}}]\nmeta: [{value}]")).unwrap();
        prop_assert_eq!(file.tasks[0].meta.as_ref().unwrap().text(), format!("[{value}]"));
    }

    #[test]
    fn a_template_gives_json_or_a_template_error(params in json_of(template(), word(PATHS)), value in plain_json()) {
        let params = parsed(&params);
        match with_value(&value, |scope| render(&params, scope)) {
            Ok(json) => prop_assert!(json.text().parse::<Json>().is_ok()),
            Err(failure) => prop_assert!(failure.kind == "template" && references(params.raw()).count() > 0),
        }
    }

    #[test]
    fn a_value_that_is_put_in_is_not_expanded_again(text in template()) {
        let rendered = with_value(&quoted(&text), |scope| render(&Json::string("[kws.a]"), scope));
        prop_assert_eq!(rendered, Ok(Json::string(&text)));
    }

    #[test]
    fn not_turns_any_condition_round(
        path in word(PATHS),
        test in json_of(prop_oneof![template(), "[a%_(*.\\\\]{0,4}"], word(OPERATORS)),
        value in plain_json(),
    ) {
        let decide = |text: String| Condition::parse(&parsed(&text)).ok().map(|rule| with_value(&value, |s| rule.holds(s)));
        let opposite = decide(format!(r#"{{"{path}":{{"not":{test}}}}}"#)).map(|holds| holds.map(|holds| !holds));
        prop_assert_eq!(decide(format!(r#"{{"{path}":{test}}}"#)), opposite);
    }

    #[test]
    fn every_value_equals_itself(value in plain_json()) {
        let condition = Condition::parse(&parsed(&format!(r#"{{"kws.a":{{"eq":{value},"in":["[0]"]}}}}"#))).unwrap();
        prop_assert_eq!(with_value(&value, |scope| condition.holds(scope)), Ok(true));
    }

    #[test]
    fn a_damaged_task_file_is_refused_or_gives_valid_tasks(texts in vec(damaged(TASK_FILES), 8)) {
        for task in texts.iter().flat_map(|text| TaskFile::parse(text)).flat_map(|file| file.tasks) {
            prop_assert_eq!(TaskSpec::parse(&json::to_text(&task)), Ok(task));
        }
    }

    #[test]
    fn a_damaged_config_is_read_or_refused_in_a_few_words(texts in vec(damaged(CONFIGS), 8)) {
        for error in texts.iter().filter_map(|text| Config::parse(text, &[], &|_| None).err()) {
            prop_assert!((1..1_000).contains(&error.cause.len()), "{error}");
        }
    }

    #[test]
    fn a_damaged_entry_is_refused_or_survives_a_round_trip(texts in vec(damaged(ENTRIES), 8)) {
        for message in texts.iter().flat_map(|text| wire::decode(text.as_bytes())).flatten() {
            prop_assert_eq!(wire::decode(message.encode().as_bytes()), [Ok(message)]);
        }
    }

    #[test]
    fn random_bytes_are_neither_a_message_nor_a_task(bytes in vec(any::<u8>(), 0..64)) {
        prop_assert!(wire::decode(&bytes).iter().all(Result::is_err));
        prop_assert!(decode(bytes).and_then(|text| TaskFile::parse(&text)).map_or(true, |file| file.tasks.is_empty()));
    }

    #[test]
    fn a_schedule_that_is_accepted_always_has_a_next_time(
        expression in prop_oneof![
            r"(\*|[1-7]|[1-3]-[4-7]|\*/[1-9]|1,7)( (\*|[1-7]|[1-3]-[4-7]|\*/[1-9]|1,7)){4,5}",
            damaged(&["30 2 * * *", "@daily", "0 0 L * 5#2", "0 */15 1 15W JAN-MAR MON"]),
        ],
        name in word("UTC America/New_York Australia/Lord_Howe Africa/Cairo Pacific/Apia"),
        millis in 0..4_000_000_000_000i64,
    ) {
        if let Ok(schedule) = Schedule::parse(&expression, zone(Some(&name)).unwrap()) {
            let after = Timestamp::from_millis(millis);
            let next = schedule.next_after(after);
            prop_assert!(next > Some(after));
            prop_assert_eq!(schedule.next_after(Timestamp::from_millis(next.unwrap().millis() - 1)), next);
        }
    }

    #[test]
    fn times_and_durations_survive_a_round_trip(
        text in prop_oneof![damaged(&["2h 30m", "2030-01-31 09:00:00+01:00"]), r"[0-9]{1,10}\.[0-9]{3}"],
    ) {
        if let Ok(span) = text.parse::<Span>() {
            prop_assert_eq!(Json::of(&span).decode(), Ok(span));
        }
        if let Ok(time) = text.parse::<TimeInput>() {
            prop_assert_eq!(Json::of(&time).decode(), Ok(time));
        }
    }
}

#[test]
fn the_samples_are_valid_before_they_are_damaged() {
    TASK_FILES.iter().for_each(|text| assert!(!TaskFile::parse(text).unwrap().tasks.is_empty()));
    CONFIGS.iter().for_each(|text| drop(Config::parse(text, &[], &|_| None).unwrap()));
    assert!(ENTRIES.iter().flat_map(|text| wire::decode(text.as_bytes())).all(|message| message.is_ok()));
}
