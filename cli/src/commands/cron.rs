use anyhow::Result;
use baton_shared::{
    TimeInput, Timestamp,
    cron::{self, Schedule},
};

use crate::{exit::Exit, show};

#[derive(clap::Args)]
pub struct Cron {
    /// Five fields, six with seconds first, or @daily and its kin; put quotes around it
    #[arg(value_name = "EXPR")]
    expression: String,
    /// The IANA time zone that the schedule is in [default: UTC]
    #[arg(long, value_name = "TZ")]
    timezone: Option<String>,
    /// RFC 3339 or UNIX seconds; with no offset it is read in the time zone [default: now]
    #[arg(long, value_name = "TIME")]
    after: Option<TimeInput>,
    /// How many times to print
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    count: u32,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Cron {
    pub fn execute(self) -> Result<Exit> {
        let zone = cron::zone(self.timezone.as_deref()).map_err(|error| error.within("--timezone"))?;
        let schedule = Schedule::parse(&self.expression, zone.clone())?;
        let after = self.after.map_or_else(Timestamp::now, |time| time.resolve(&zone));
        let times = std::iter::successors(schedule.next_after(after), |time| schedule.next_after(*time));
        let times: Vec<_> = times.take(self.count as usize).map(|time| time.to_string()).collect();
        if self.json {
            show::json(&times)?;
        } else if !times.is_empty() {
            show::print(&times.join("\n"))?;
        }
        Ok(Exit::Success)
    }
}
