//! Turns the file's list of services into a [`Config`].

use std::collections::HashMap;

use serde::{Deserialize, de::DeserializeOwned};

use super::{Config, Listen, Role, Scope, variables::Variables};
use crate::{
    AppName, Invalid, Json,
    document::{self, Member, Node, Reading},
    json,
};

const CLASSES: [&str; 8] = [
    "RedisTransportService",
    "DatabaseService",
    "HttpService",
    "RedisStreamRPCClient",
    "RedisListener",
    "TaskExecutor",
    "TaskManager",
    "NotificationService",
];

/// Settings that fall back on a variable: the service, the setting and the variable.
const FALLBACKS: [(&str, &str, &str); 10] = [
    ("RedisTransportService", "url", "redis_url"),
    ("RedisTransportService", "cluster", "redis_cluster"),
    ("RedisTransportService", "ca_file", "redis_ca_file"),
    ("DatabaseService", "url", "database_url"),
    ("DatabaseService", "shared_sessions", "shared_sessions"),
    ("HttpService", "listen", "http_listen"),
    ("HttpService", "token", "token"),
    ("HttpService", "public_url", "public_url"),
    ("HttpService", "cors_origins", "cors_origins"),
    ("TaskExecutor", "manager_namespace", "manager_namespace"),
];

pub(super) fn read(
    text: &str,
    mut reading: Reading,
    role: Option<Role>,
    set: &[(String, String)],
    environment: &dyn Fn(&str) -> Option<String>,
) -> Result<Config, Invalid> {
    let documents = reading.trees(text)?;
    if documents.is_empty() {
        return Err(Invalid::new("is empty; a config is a list of services such as `- cls: TaskManager`"));
    }
    // Several documents add up to one config, so the variables of all come before the services of any.
    let (expanded, read) = Default::default();
    let mut variables = Variables { set, environment, file: HashMap::new(), expanded, read };
    variables.file.insert("main_env".into(), Node::Text("dev".into()));
    for root in &documents {
        read_variables(root, &mut variables).map_err(|error| document::locate(Some(root), 0, error))?;
    }
    let name = |key: &str| {
        let value = variables.get(key).unwrap_or(Node::Text(Config::DEFAULT_NAME.into()));
        value.to_json()?.decode::<AppName>().map_err(|error| error.within(key))
    };
    let mut config = Config { env: name("main_env")?, ..Config::new(name("main_name")?) };
    variables.file.entry("main_name".into()).or_insert(Node::Text(config.name.to_string()));

    let mut listed = Vec::new();
    for root in &documents {
        let (place, services) = root.get("services").map_or(("", root), |services| ("services", services));
        let services = match services {
            Node::List(services) => services.as_slice(),
            _ if place.is_empty() => &[],
            _ => return Err(document::locate(Some(root), 0, Invalid::at(place, "expected a list of services"))),
        };
        for (index, service) in services.iter().enumerate() {
            let added = add_service(&mut config, service, &variables, &mut listed);
            if role.zip(owner(service)).is_some_and(|(role, owner)| role != owner) {
                continue;
            }
            added.map_err(|error| document::locate(Some(root), 0, error.within(format!("{place}[{index}]"))))?;
        }
    }
    config.turned_off.retain(|cls| !listed.contains(cls));
    for cls in CLASSES[..3].iter().filter(|cls| !listed.contains(cls)) {
        configure(&mut config, cls, Vec::new(), &variables).map_err(|error| error.within(cls))?;
    }
    if config.turned_off.contains(&"HttpService") {
        config.http.listen = Listen::Off;
    }
    Ok(Config { warnings: [reading.warnings(), variables.unread()].concat(), ..config })
}

/// The one program that uses this service, if it is not both.
fn owner(service: &Node) -> Option<Role> {
    let Node::Text(cls) = service.get("cls")? else { return None };
    match cls.trim().to_lowercase().as_str() {
        "taskexecutor" => Some(Role::Executor),
        "taskmanager" | "databaseservice" | "httpservice" | "notificationservice" => Some(Role::Manager),
        _ => None,
    }
}

fn members<'a>(node: &'a Node, known: &[&str]) -> Result<&'a [Member], Invalid> {
    let members = match node {
        Node::Map(members) => members.as_slice(),
        _ if node.is_null() => &[],
        _ => return Err(Invalid::new("expected a map")),
    };
    match members.iter().find(|member| !known.is_empty() && !known.contains(&member.key.as_str())) {
        Some(member) => Err(Invalid::unknown("field", &member.key, known).within(&member.key)),
        None => Ok(members),
    }
}

fn read_variables(root: &Node, variables: &mut Variables) -> Result<(), Invalid> {
    if matches!(root, Node::List(_)) {
        return Ok(());
    }
    members(root, &["main", "vars", "services"])?;
    for (section, prefix, known) in [("vars", "", &[][..]), ("main", "main_", &["name", "env"])] {
        let Some(node) = root.get(section) else { continue };
        for Member { key, value, .. } in members(node, known).map_err(|error| error.within(section))? {
            let mut value = value.clone();
            variables.apply(&mut value).map_err(|error| error.within(format!("{section}.{key}")))?;
            variables.file.insert(format!("{prefix}{key}"), value);
        }
    }
    Ok(())
}

fn add_service(
    config: &mut Config,
    service: &Node,
    variables: &Variables,
    listed: &mut Vec<&'static str>,
) -> Result<(), Invalid> {
    members(service, &["cls", "name", "enabled", "settings"])?;
    let field = |key: &str| {
        let mut node = service.get(key).cloned().unwrap_or(Node::Literal(Json::null()));
        variables.apply(&mut node).map(|()| node).map_err(|error| error.within(key))
    };
    let Node::Text(cls) = field("cls")? else {
        return Err(Invalid::at("cls", "a service needs a `cls`, such as TaskManager"));
    };
    let known = CLASSES.into_iter().find(|known| known.eq_ignore_ascii_case(cls.trim()));
    let cls = known.ok_or_else(|| Invalid::unknown("service", &cls, &CLASSES).within("cls"))?;
    let enabled =
        field("enabled")?.to_json()?.decode::<Option<super::Switch>>().map_err(|error| error.within("enabled"))?;
    if enabled.is_some_and(|switch| !switch.0) {
        config.turned_off.push(cls);
        return Ok(());
    }
    if listed.contains(&cls) && !matches!(cls, "RedisListener" | "RedisStreamRPCClient") {
        return Err(Invalid::at("cls", format!("{cls} is listed twice")));
    }
    listed.push(cls);
    let settings = field("settings")?;
    let configured = members(&settings, &[]).and_then(|settings| configure(config, cls, settings.to_vec(), variables));
    configured.map_err(|error| error.within("settings"))
}

fn configure(config: &mut Config, cls: &str, mut settings: Vec<Member>, variables: &Variables) -> Result<(), Invalid> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NoSettings {}

    fn decode<T: DeserializeOwned>(settings: Vec<Member>) -> Result<T, Invalid> {
        json::parse(Node::Map(settings).to_json()?.text())
    }

    settings.retain(|member| !member.value.is_null());
    for (_, key, variable) in FALLBACKS.into_iter().filter(|(owner, ..)| *owner == cls) {
        if let Some(value) = variables.get(variable).filter(|_| settings.iter().all(|member| member.key != key)) {
            settings.push(Member { key: key.into(), line: 0, value });
        }
    }
    match cls {
        "RedisTransportService" => config.redis = decode::<super::RedisSettings>(settings)?.checked()?,
        "DatabaseService" => config.database = decode(settings)?,
        "HttpService" => config.http = decode::<super::HttpSettings>(settings)?.checked()?,
        "TaskExecutor" => {
            let has_grace = settings.iter().any(|member| member.key == "shutdown_grace");
            config.executor = Some(super::ExecutorSettings { has_grace, ..decode(settings)? }.checked()?);
        }
        "TaskManager" => config.manager = Some(decode::<super::ManagerSettings>(settings)?.checked()?),
        "NotificationService" => {
            config.notifications = Some(decode::<super::NotificationSettings>(settings)?.checked()?)
        }
        "RedisListener" => {
            let listener: super::ListenerSettings = decode(settings)?;
            if let Some(other) = config.listeners.iter().find(|other| other.topic == listener.topic) {
                let scope = Scope::as_str(other.scope);
                return Err(Invalid::at("topic", format!("a {scope} listener already reads `{}`", other.topic)));
            }
            config.listeners.push(listener);
        }
        _ => decode(settings).map(|NoSettings {}| ())?,
    }
    Ok(())
}
