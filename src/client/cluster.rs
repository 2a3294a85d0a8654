//! An operator's calls on a cluster. Only a server can be in one, so `Db` has none of them.

use super::connection::out_of_turn;
use super::handle::Client;
use crate::db::Backend;
use crate::model::{AdminReply, AdminRequest, ClusterRequest, ClusterStatus, Result};

/// Clusters.
impl Client {
    /// The leader and the members, as the member that is reached knows them. It answers even while there
    /// is no leader. A server that is in no cluster refuses with [`BadRequest`](crate::ErrorKind::BadRequest).
    pub fn cluster_status(&self) -> Result<ClusterStatus> {
        match self.pool.admin(AdminRequest::Cluster(ClusterRequest::Status))? {
            AdminReply::Cluster(status) => Ok(status),
            _ => Err(out_of_turn()),
        }
    }

    /// Makes the server's store, with its data, a cluster of one that others can join.
    pub fn cluster_init(&self) -> Result<()> {
        self.change_cluster(ClusterRequest::Init)
    }

    /// Hands the lead to the member at `addr`, as [`cluster_status`](Self::cluster_status) names it.
    pub fn cluster_transfer(&self, addr: &str) -> Result<()> {
        self.change_cluster(ClusterRequest::Transfer(addr.to_owned()))
    }

    /// Takes the member at `addr` out of the cluster.
    pub fn cluster_remove(&self, addr: &str) -> Result<()> {
        self.change_cluster(ClusterRequest::Remove(addr.to_owned()))
    }

    fn change_cluster(&self, request: ClusterRequest) -> Result<()> {
        match self.pool.admin(AdminRequest::Cluster(request))? {
            AdminReply::Done(_) => Ok(()),
            _ => Err(out_of_turn()),
        }
    }
}
