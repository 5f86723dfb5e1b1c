//! Finds Redis and connects to it: one server, the primary that sentinels name, or a cluster.

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, Pipeline, RedisResult, TlsCertificates,
    Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster_async::ClusterConnection,
};

use super::{CONNECT_TIMEOUT, cluster::Cluster, redis_url};
use crate::{
    Invalid,
    config::{ClusterSettings, RedisSettings, Secret},
};

pub(super) struct Target {
    /// For messages; it holds no password.
    pub name: String,
    certificates: Option<TlsCertificates>,
    topology: Topology,
}

enum Topology {
    Single(ConnectionInfo),
    Sentinel { master: String, sentinels: Vec<ConnectionInfo>, login: ConnectionInfo },
    Cluster(Cluster),
}

pub(super) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Target {
    pub fn new(settings: &RedisSettings) -> Result<Self, Invalid> {
        crate::install_tls();
        let read =
            |path| std::fs::read(path).map_err(|error| Invalid::at("ca_file", format!("cannot be read: {error}")));
        let roots = settings.ca_file.as_ref().map(read).transpose()?;
        let certificates = roots.map(|roots| TlsCertificates { client_tls: None, root_cert: Some(roots) });
        let login = redis_url::read("url", &settings.url)?;
        let all =
            |place, urls: &[Secret]| urls.iter().map(|url| redis_url::read(place, url)).collect::<Result<Vec<_>, _>>();
        let (name, topology) = match (&settings.sentinel, &settings.cluster) {
            (Some(sentinel), _) if sentinel.nodes.is_empty() => return Err(Invalid::at("sentinel.nodes", "is empty")),
            (Some(sentinel), _) => {
                let (master, sentinels) = (sentinel.master.to_string(), all("sentinel.nodes", &sentinel.nodes)?);
                (format!("Redis primary `{master}`"), Topology::Sentinel { master, sentinels, login })
            }
            (None, ClusterSettings::On(nodes)) => {
                let listed = all("cluster", nodes)?.into_iter().map(|node| redis_url::completed(node, &login));
                let nodes = if nodes.is_empty() { vec![login.clone()] } else { listed.collect() };
                let cluster =
                    Cluster::new(nodes, certificates.clone()).map_err(|error| Invalid::at("cluster", error))?;
                ("Redis Cluster".to_owned(), Topology::Cluster(cluster))
            }
            (None, ClusterSettings::Off) => (format!("Redis at {}", login.addr()), Topology::Single(login)),
        };
        Ok(Self { name, certificates, topology })
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.topology, Topology::Cluster(_))
    }

    pub async fn connect(&self) -> RedisResult<Connection> {
        match &self.topology {
            Topology::Single(server) => self.open(server.clone()).await.map(Connection::Single),
            Topology::Cluster(cluster) => cluster.connect().await.map(Connection::Cluster),
            Topology::Sentinel { master, sentinels, login } => {
                let mut found = Err((ErrorKind::InvalidClientConfig, "no sentinel is listed").into());
                for sentinel in sentinels {
                    // Two connections, and a question on each.
                    let answer = tokio::time::timeout(3 * CONNECT_TIMEOUT, self.ask(sentinel, master, login)).await;
                    found = answer.unwrap_or_else(|_| Err((ErrorKind::Io, "no reply in time").into()));
                    if found.is_ok() {
                        break;
                    }
                }
                found.map(Connection::Single)
            }
        }
    }

    /// A sentinel may be behind the times, so the server it names is asked for its role too.
    async fn ask(
        &self,
        sentinel: &ConnectionInfo,
        master: &str,
        login: &ConnectionInfo,
    ) -> RedisResult<MultiplexedConnection> {
        let mut question = redis::cmd("SENTINEL");
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(master);
        let answer: Option<(String, u16)> = question.query_async(&mut self.open(sentinel.clone()).await?).await?;
        let (host, port) =
            answer.ok_or((ErrorKind::InvalidClientConfig, "the sentinels know no primary by that name"))?;
        let mut primary = self.open(redis_url::at_address(login, host, port)).await?;
        let role: Vec<Value> = redis::cmd("ROLE").query_async(&mut primary).await?;
        match role.first() {
            Some(Value::BulkString(role)) if role == b"master" => Ok(primary),
            _ => Err((ErrorKind::Io, "the server that the sentinel names is not yet the primary").into()),
        }
    }

    async fn open(&self, server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let server = server.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        let client = match (&self.certificates, server.addr()) {
            (Some(certificates), ConnectionAddr::TcpTls { .. }) => {
                Client::build_with_tls(server, certificates.clone())?
            }
            _ => Client::open(server)?,
        };
        // Each call sets its own limit, since a blocking read needs longer.
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(CONNECT_TIMEOUT)).set_response_timeout(None);
        client.get_multiplexed_async_connection_with_config(&config).await
    }
}

impl Connection {
    /// The reply to each command, errors included.
    pub async fn run(&mut self, commands: &Pipeline) -> RedisResult<Vec<Value>> {
        match self {
            Self::Single(connection) => connection.req_packed_commands(commands, 0, commands.len()).await,
            Self::Cluster(connection) => connection.req_packed_commands(commands, 0, commands.len()).await,
        }
    }
}
