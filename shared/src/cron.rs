//! Cron schedules in a time zone.

use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};

pub use crate::zones::zone;
use crate::{Invalid, Timestamp, limits, zones::Zone};

#[derive(Debug, Clone)]
pub struct Schedule {
    cron: croner::Cron,
    zone: Zone,
}

impl Schedule {
    pub fn parse(expression: &str, zone: Zone) -> Result<Self, Invalid> {
        if expression.len() > limits::NAME_BYTES {
            return Err(Invalid::new(format!("a schedule is longer than the limit of {} bytes", limits::NAME_BYTES)));
        }
        // As in Debian's cron, a day must fit both fields if either starts with `*`, and otherwise one is enough.
        let mut day_fields = expression.split_whitespace().rev().step_by(2).take(2);
        let parser = CronParser::builder()
            .seconds(Seconds::Optional)
            .year(Year::Disallowed)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .dom_and_dow(day_fields.any(|field| field.starts_with('*')))
            .sloppy_ranges(true)
            .build();
        let cron = parser.parse(expression).map_err(|error| {
            Invalid::new(format!(
                "`{expression}` is not a cron schedule (five fields, six with seconds first, or @daily and its kin): {error}"
            ))
        })?;
        let schedule = Self { cron, zone };
        // With no field for the year, a schedule that fires after any one time fires after every other.
        match schedule.next_after(Timestamp::default()) {
            Some(_) => Ok(schedule),
            None => Err(Invalid::new(format!("`{expression}` can never fire"))),
        }
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let second = jiff::Timestamp::from_millisecond(time.millis() / 1000 * 1000).ok()?;
        let next = self.cron.find_next_occurrence(&second.to_zoned_datetime(self.zone.0.clone()), false).ok()?;
        Some(Timestamp::from_millis(next.timestamp().as_millisecond())).filter(|next| *next > time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::TimeInput;

    fn times(expression: &str, after: &str, count: usize) -> Vec<String> {
        let schedule = Schedule::parse(expression, zone(Some("America/New_York")).unwrap()).unwrap();
        let start = after.parse::<TimeInput>().unwrap().resolve(&Zone::UTC);
        let all = std::iter::successors(schedule.next_after(start), |time| schedule.next_after(*time));
        all.take(count).map(|time| time.to_string()[5..16].to_owned()).collect()
    }

    #[test]
    fn a_skipped_time_runs_once_right_after_the_gap() {
        assert_eq!(times("30 2 * * *", "2030-03-09T12:00:00Z", 2), ["03-10T07:00", "03-11T06:30"]);
        assert_eq!(times("15,45 2 * * *", "2030-03-09T12:00:00Z", 2), ["03-10T07:00", "03-11T06:15"]);
    }

    #[test]
    fn a_repeated_time_runs_once() {
        assert_eq!(times("30 1 * * *", "2030-11-02T12:00:00Z", 2), ["11-03T05:30", "11-04T06:30"]);
        assert_eq!(times("30 1 * * *", "2030-11-03T06:10:00Z", 1), ["11-04T06:30"]);
    }

    #[test]
    fn a_frequent_schedule_keeps_its_pace_through_the_repeated_hour() {
        let expected = ["05:45", "06:00", "06:15", "06:30", "06:45", "07:00"].map(|time| format!("11-03T{time}"));
        assert_eq!(times("*/15 * * * *", "2030-11-03T05:31:00.250Z", 6), expected);
        assert_eq!(times("@hourly", "2030-11-03T04:30:00Z", 3), ["11-03T05:00", "11-03T06:00", "11-03T07:00"]);
        assert_eq!(times("30 * * * *", "2030-03-10T06:00:00Z", 3), ["03-10T06:30", "03-10T07:30", "03-10T08:30"]);
    }

    #[test]
    fn sunday_is_zero_or_seven() {
        assert_eq!(times("0 12 * * 0", "2030-01-01T00:00:00Z", 1), ["01-06T17:00"]);
        assert_eq!(times("0 12 * * 7", "2030-01-01T00:00:00Z", 1), ["01-06T17:00"]);
    }

    #[test]
    fn a_schedule_that_cannot_fire_is_refused() {
        assert!(Schedule::parse("0 0 30 2 *", Zone::UTC).unwrap_err().cause.contains("never"));
        for bad in ["", "* * *", "61 * * * *", "*/0 * * * *", "0 0 0 1 1 * 2030"] {
            assert!(Schedule::parse(bad, Zone::UTC).is_err(), "{bad}");
        }
    }
}
