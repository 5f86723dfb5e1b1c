//! The days that a schedule gives.

use crate::support::Sandbox;

#[test]
fn cron_gives_the_days_that_debians_cron_does() {
    for (expression, expected) in [
        // The first Sunday of each month, and Mondays.
        ("0 9 1-7 * */7", "01-06 02-03 03-03"),
        ("0 0 9 1-7 * */7", "01-06 02-03 03-03"),
        ("0 0 */1 * 1", "01-07 01-14 01-21"),
        ("0 0 */2 * MON", "01-07 01-21 02-11"),
        ("0 0 13 * */1", "01-13 02-13 03-13"),
        // With no star at the start of either field, a day needs to fit only one.
        ("0 0 3,9 * 1", "01-03 01-07 01-09"),
        ("0 0 1-31/2 * 5", "01-03 01-04 01-05"),
        ("0 0 */10 * *", "01-11 01-21 01-31"),
        ("@weekly", "01-06 01-13 01-20"),
    ] {
        let ended = Sandbox::new().baton(&["cron", expression, "--after", "2030-01-01 10:00", "--count", "3"]).exits(0);
        assert_eq!(Vec::from_iter(ended.stdout.lines().map(|time| &time[5..10])).join(" "), expected, "{expression}");
    }
}
