//! What an alert says. It has counts and links, and nothing from inside a task.

use baton_shared::{
    Span,
    config::{AlertFormat, Trouble},
};
use serde_json::json;
use url::form_urlencoded::Serializer;

use super::{
    Alert,
    incident::{News, Stage},
};

/// Those with the most trouble.
const APPS_SHOWN: usize = 10;

pub fn body(alert: &Alert, news: &News) -> String {
    let mut apps: Vec<_> = news.counts.iter().collect();
    apps.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
    apps.truncate(APPS_SHOWN);
    let count = news.counts.values().sum();
    let text = format!("{}: {}", alert.manager, summary(alert, news.stage, count));
    let is_slack = alert.settings.url.origin().ends_with("//hooks.slack.com");
    if alert.settings.format.map_or(!is_slack, |format| format == AlertFormat::Json) {
        let app = |(app, count): (&String, _)| json!({"app_name": app, "count": count, "url": link(alert, news, app)});
        let (when, apps) = (alert.settings.when, Vec::from_iter(apps.into_iter().map(app)));
        return json!({"when": when, "state": news.stage, "since": news.began, "count": count, "apps": apps, "text": text})
            .to_string();
    }
    let line = |(app, count): (&String, _)| {
        let name = escape(if app.is_empty() { "(no application)" } else { app });
        format!(
            "\n• {}: {count}",
            link(alert, news, app).map_or(name.clone(), |url| format!("<{}|{name}>", escape(&url)))
        )
    };
    json!({"text": escape(&text) + &String::from_iter(apps.into_iter().map(line))}).to_string()
}

fn summary(alert: &Alert, stage: Stage, count: u64) -> String {
    let (after, counted) =
        (Span::from(alert.after()), |thing| format!("{count} {thing}{}", if count == 1 { "" } else { "s" }));
    let trouble = match alert.settings.when {
        Trouble::Failed => format!("{} failed for good", counted("task")),
        Trouble::Stuck => format!("{} waited to start, some for over {after}", counted("due task")),
        Trouble::ScheduleMissed => format!("{} missed a time by over {after}", counted("schedule")),
    };
    match stage {
        Stage::Began => format!("{trouble}."),
        Stage::Continues => format!("it goes on. So far, {trouble}."),
        Stage::Over => format!("it is over. In all, {trouble}."),
    }
}

fn link(alert: &Alert, news: &News, app: &str) -> Option<String> {
    let mut query = Serializer::new(String::new());
    query.append_pair("app_name", app);
    let page = match alert.settings.when {
        Trouble::Failed => {
            // The first failures came a little before they were seen.
            let since = baton_shared::Timestamp::from_millis(news.began.millis() - 60_000);
            query.append_pair("failed_after", &since.to_string());
            "errors"
        }
        Trouble::Stuck => {
            query.append_pair("status", "IDLE,QUEUED,SUSPENDED");
            "tasks"
        }
        Trouble::ScheduleMissed => "schedules",
    };
    Some(format!("{}/{page}?{}", alert.site.as_ref()?, query.finish()))
}

/// Slack reads these three as markup, by which a name could call a whole channel.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
