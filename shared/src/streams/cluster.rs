//! Connects to a Redis Cluster, through any node that is still there.

use std::{sync::Mutex, time::Duration};

use redis::{
    ConnectionInfo, ErrorKind, FromRedisValue, RedisResult, TlsCertificates, Value,
    cluster::{ClusterClient, ClusterClientBuilder},
    cluster_async::ClusterConnection,
};

use super::{CONNECT_TIMEOUT, redis_url::at_address};
use crate::lock;

/// For the first nodes, for the map of slots, and for the nodes in that map.
const JOIN_TIMEOUT: Duration = CONNECT_TIMEOUT.saturating_mul(3);

pub(super) struct Cluster {
    configured: Vec<ConnectionInfo>,
    /// The nodes that the cluster last said it has.
    discovered: Mutex<Vec<ConnectionInfo>>,
    certificates: Option<TlsCertificates>,
}

impl Cluster {
    pub fn new(configured: Vec<ConnectionInfo>, certificates: Option<TlsCertificates>) -> RedisResult<Self> {
        let cluster = Self { configured, discovered: Mutex::default(), certificates };
        cluster.client(cluster.configured.clone()).map(|_| cluster)
    }

    /// The configured nodes come first, since an old address may by now belong to another cluster.
    pub async fn connect(&self) -> RedisResult<ClusterConnection> {
        let discovered = lock(&self.discovered).clone();
        match self.join(self.configured.clone()).await {
            Err(error) if !discovered.is_empty() => self.join(discovered).await.map_err(|_| error),
            outcome => outcome,
        }
    }

    fn client(&self, nodes: Vec<ConnectionInfo>) -> RedisResult<ClusterClient> {
        // One retry follows a redirection; more could add an entry twice.
        let builder = ClusterClientBuilder::new(nodes).connection_timeout(CONNECT_TIMEOUT).retries(1);
        match self.certificates.clone() {
            Some(certificates) => builder.certs(certificates).build(),
            None => builder.build(),
        }
    }

    async fn join(&self, nodes: Vec<ConnectionInfo>) -> RedisResult<ClusterConnection> {
        let client = self.client(nodes)?;
        let joined = tokio::time::timeout(JOIN_TIMEOUT, client.get_async_connection()).await;
        let mut connection = joined.map_err(|_| (ErrorKind::Io, "no reply in time"))??;
        let mut question = redis::cmd("CLUSTER");
        let slots = question.arg("SLOTS").query_async::<Vec<Vec<Value>>>(&mut connection);
        // The question goes to any node. If that one is down, the others may serve all the same.
        if let (Ok(Ok(slots)), Some(login)) =
            (tokio::time::timeout(CONNECT_TIMEOUT, slots).await, self.configured.first())
        {
            if slots.is_empty() {
                return Err((ErrorKind::Io, "the node knows of no slots").into());
            }
            let mut addresses: Vec<_> = slots.into_iter().flatten().filter_map(address).collect();
            addresses.sort();
            addresses.dedup();
            *lock(&self.discovered) = addresses.into_iter().map(|(host, port)| at_address(login, host, port)).collect();
        }
        Ok(connection)
    }
}

/// A range of slots lists its two ends, and then each of its nodes as a host, a port and more.
fn address(item: Value) -> Option<(String, u16)> {
    let Value::Array(node) = item else { return None };
    let host = String::from_redis_value_ref(node.first()?).ok().filter(|host| !matches!(host.as_str(), "" | "?"))?;
    Some((host, u16::from_redis_value_ref(node.get(1)?).ok()?))
}
