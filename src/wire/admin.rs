//! The operator's requests and their answers.

use flatbuffers::{ForwardsUOffset, Vector, WIPOffset};

use super::fb;
use super::frame::{Body, Builder, member};
use crate::model::{
    AdminReply, AdminRequest, ClusterMember, ClusterRequest, ClusterStatus, Fault, Feature, FeatureNeed,
    Info, Manifest, MemberRole, Region, RegionUse, Revision, SnapshotInfo, Validation,
};

pub fn build_request(builder: &mut Builder, request: &AdminRequest) -> Body {
    match request {
        AdminRequest::Info => member!(builder, Body::InfoRequest, InfoRequestArgs {}),
        AdminRequest::Manifest => member!(builder, Body::ManifestRequest, ManifestRequestArgs {}),
        AdminRequest::Checkpoint => member!(builder, Body::CheckpointRequest, CheckpointRequestArgs {}),
        AdminRequest::Validate => member!(builder, Body::ValidateRequest, ValidateRequestArgs {}),
        AdminRequest::Grow(size) => member!(builder, Body::GrowRequest, GrowRequestArgs { size: *size }),
        AdminRequest::CreateSnapshot(name) => {
            let name = name.build(builder);
            member!(builder, Body::CreateSnapshotRequest, CreateSnapshotRequestArgs { name })
        }
        AdminRequest::ListSnapshots => {
            member!(builder, Body::ListSnapshotsRequest, ListSnapshotsRequestArgs {})
        }
        AdminRequest::DropSnapshot(name) => {
            member!(builder, Body::DropSnapshotRequest, DropSnapshotRequestArgs { name: name.build(builder) })
        }
        AdminRequest::Rollback(name) => {
            member!(builder, Body::RollbackRequest, RollbackRequestArgs { name: name.build(builder) })
        }
        AdminRequest::Cluster(ClusterRequest::Status) => {
            member!(builder, Body::ClusterStatusRequest, ClusterStatusRequestArgs {})
        }
        AdminRequest::Cluster(ClusterRequest::Init) => {
            member!(builder, Body::InitClusterRequest, InitClusterRequestArgs {})
        }
        AdminRequest::Cluster(ClusterRequest::Transfer(addr)) => {
            member!(builder, Body::TransferLeadRequest, TransferLeadRequestArgs { addr: addr.build(builder) })
        }
        AdminRequest::Cluster(ClusterRequest::Remove(addr)) => {
            member!(builder, Body::RemoveMemberRequest, RemoveMemberRequestArgs { addr: addr.build(builder) })
        }
    }
}

/// `None` if the message is something else.
pub fn read_request(message: fb::Message<'_>) -> Option<AdminRequest> {
    Some(match message.body_type() {
        fb::Body::InfoRequest => AdminRequest::Info,
        fb::Body::ManifestRequest => AdminRequest::Manifest,
        fb::Body::CheckpointRequest => AdminRequest::Checkpoint,
        fb::Body::ValidateRequest => AdminRequest::Validate,
        fb::Body::GrowRequest => AdminRequest::Grow(message.body_as_grow_request()?.size()),
        fb::Body::CreateSnapshotRequest => {
            AdminRequest::CreateSnapshot(message.body_as_create_snapshot_request()?.name().into())
        }
        fb::Body::ListSnapshotsRequest => AdminRequest::ListSnapshots,
        fb::Body::DropSnapshotRequest => {
            AdminRequest::DropSnapshot(message.body_as_drop_snapshot_request()?.name().into())
        }
        fb::Body::RollbackRequest => {
            AdminRequest::Rollback(message.body_as_rollback_request()?.name().into())
        }
        fb::Body::ClusterStatusRequest => AdminRequest::Cluster(ClusterRequest::Status),
        fb::Body::InitClusterRequest => AdminRequest::Cluster(ClusterRequest::Init),
        fb::Body::TransferLeadRequest => AdminRequest::Cluster(ClusterRequest::Transfer(
            message.body_as_transfer_lead_request()?.addr().into(),
        )),
        fb::Body::RemoveMemberRequest => AdminRequest::Cluster(ClusterRequest::Remove(
            message.body_as_remove_member_request()?.addr().into(),
        )),
        _ => return None,
    })
}

pub fn build_reply(builder: &mut Builder, reply: &AdminReply) -> Body {
    match reply {
        AdminReply::Info(info) => (fb::Body::InfoResponse, info.build(builder).as_union_value()),
        AdminReply::Manifest(manifest) => {
            (fb::Body::ManifestResponse, manifest.build(builder).as_union_value())
        }
        AdminReply::Validation(found) => (fb::Body::ValidateResponse, found.build(builder).as_union_value()),
        AdminReply::Snapshots(snapshots) => {
            let snapshots = snapshots.build(builder);
            member!(builder, Body::ListSnapshotsResponse, ListSnapshotsResponseArgs { snapshots })
        }
        AdminReply::Done(revision) => {
            member!(builder, Body::DoneResponse, DoneResponseArgs { revision: revision.0 })
        }
        AdminReply::Cluster(status) => {
            (fb::Body::ClusterStatusResponse, status.build(builder).as_union_value())
        }
    }
}

/// `None` if the message is something else.
pub fn read_reply(message: fb::Message<'_>) -> Option<AdminReply> {
    Some(match message.body_type() {
        fb::Body::InfoResponse => AdminReply::Info(Box::new(Info::read(message.body_as_info_response()?))),
        fb::Body::ManifestResponse => {
            AdminReply::Manifest(Box::new(Manifest::read(message.body_as_manifest_response()?)))
        }
        fb::Body::ValidateResponse => {
            AdminReply::Validation(Validation::read(message.body_as_validate_response()?))
        }
        fb::Body::ListSnapshotsResponse => {
            AdminReply::Snapshots(Vec::read(message.body_as_list_snapshots_response()?.snapshots()))
        }
        fb::Body::DoneResponse => AdminReply::Done(Revision(message.body_as_done_response()?.revision())),
        fb::Body::ClusterStatusResponse => {
            AdminReply::Cluster(ClusterStatus::read(message.body_as_cluster_status_response()?))
        }
        _ => return None,
    })
}

pub fn build_role(role: Option<MemberRole>) -> fb::MemberRole {
    match role {
        None => fb::MemberRole::None,
        Some(MemberRole::Leader) => fb::MemberRole::Leader,
        Some(MemberRole::Follower) => fb::MemberRole::Follower,
        Some(MemberRole::Learner) => fb::MemberRole::Learner,
        Some(MemberRole::Unreachable) => fb::MemberRole::Unreachable,
    }
}

/// A role from a later release is taken for the one that promises least: a member with no vote.
pub fn read_role(role: fb::MemberRole) -> Option<MemberRole> {
    Some(match role {
        fb::MemberRole::None => return None,
        fb::MemberRole::Leader => MemberRole::Leader,
        fb::MemberRole::Follower => MemberRole::Follower,
        fb::MemberRole::Unreachable => MemberRole::Unreachable,
        _ => MemberRole::Learner,
    })
}

/// A type of the model that has a counterpart in the schema.
trait Field {
    /// What the generated code takes for it.
    type Built;
    /// What the generated code gives for it.
    type Given<'a>;

    fn build(&self, builder: &mut Builder) -> Self::Built;
    fn read(field: Self::Given<'_>) -> Self;
}

macro_rules! field {
    ($type:ty: $built:ty = |$this:ident, $builder:pat_param| $build:expr, $read:ty = |$field:ident| $get:expr) => {
        impl Field for $type {
            type Built = $built;
            type Given<'a> = $read;

            fn build(&self, $builder: &mut Builder) -> $built {
                let $this = self;
                $build
            }

            fn read($field: Self::Given<'_>) -> Self {
                $get
            }
        }
    };
}

macro_rules! scalars {
    ($($type:ty),*) => { $(field!($type: $type = |this, _| *this, $type = |field| field);)* };
}

/// A struct and its list, whose fields have the same names as the table's.
macro_rules! table {
    ($type:ty: $table:ident, $args:ident { $($name:ident),* }) => {
        field!($type:
            WIPOffset<fb::$table<'static>> = |this, builder| {
                let args = fb::$args { $($name: this.$name.build(builder)),* };
                fb::$table::create(builder, &args)
            },
            fb::$table<'a> = |table| Self { $($name: Field::read(table.$name())),* }
        );
        field!(Vec<$type>:
            List<fb::$table<'static>> = |this, builder| {
                let items: Vec<_> = this.iter().map(|item| item.build(builder)).collect();
                Some(builder.create_vector(&items))
            },
            Option<Vector<'a, ForwardsUOffset<fb::$table<'a>>>> =
                |items| items.into_iter().flatten().map(Field::read).collect()
        );
    };
}

type Text = Option<WIPOffset<&'static str>>;
type List<T> = Option<WIPOffset<Vector<'static, ForwardsUOffset<T>>>>;

scalars!(bool, u16, u32, u64, f64, Option<u64>);
field!(Revision: u64 = |this, _| this.0, u64 = |number| Self(number));
field!(String:
    Text = |this, builder| Some(builder.create_string(this)),
    Option<&'a str> = |text| text.unwrap_or_default().to_owned()
);
field!(Option<String>:
    Text = |this, builder| this.as_ref()?.build(builder),
    Option<&'a str> = |text| text.map(str::to_owned)
);
field!(Vec<String>:
    List<&'static str> = |this, builder| {
        let texts: Vec<_> = this.iter().map(|text| builder.create_string(text)).collect();
        Some(builder.create_vector(&texts))
    },
    Option<Vector<'a, ForwardsUOffset<&'a str>>> =
        |texts| texts.into_iter().flatten().map(str::to_owned).collect()
);
field!(FeatureNeed:
    fb::FeatureNeed = |this, _| match this {
        Self::Read => fb::FeatureNeed::Read,
        Self::Write => fb::FeatureNeed::Write,
        Self::Optional => fb::FeatureNeed::Optional,
    },
    fb::FeatureNeed = |need| match need {
        fb::FeatureNeed::Write => Self::Write,
        fb::FeatureNeed::Optional => Self::Optional,
        _ => Self::Read,
    }
);
field!(MemberRole:
    fb::MemberRole = |this, _| build_role(Some(*this)),
    fb::MemberRole = |role| read_role(role).unwrap_or(Self::Unreachable)
);

table!(RegionUse: RegionUse, RegionUseArgs { name, bytes, used_bytes });
table!(Info: InfoResponse, InfoResponseArgs {
    format_major, format_minor, disk_schema, wal_schema, wire_schema, stopped, uptime_ms, time_ms,
    last_revision, durable_revision, checkpointed_revision, keys, file_bytes, free_bytes, large_value_bytes,
    backlog_bytes, regions, snapshots, memory_limit, pending_bytes, cache_bytes, cache_hits, cache_misses,
    cache_hit_rate,
    active_transactions, commits, aborts, commits_per_second, aborts_per_second, groups, mean_group_size,
    largest_group_size, checkpoints, checkpoint_running, log_bytes_written, checkpoint_bytes_written, sweeps,
    swept_keys, connections, open_views, oldest_view_ms, waiting_transactions
});
table!(Feature: Feature, FeatureArgs { name, need });
table!(Region: Region, RegionArgs { name, offset, length });
table!(Manifest: ManifestResponse, ManifestResponseArgs {
    format_major, format_minor, disk_schema, wal_schema, wire_schema, uuid, created_at_ms, page_size,
    inline_threshold, assertion_hash, features, regions
});
table!(Fault: Fault, FaultArgs { region, page, keys, problem });
table!(Validation: ValidateResponse, ValidateResponseArgs { pages, keys, faults, unlisted_faults, notes });
table!(SnapshotInfo: SnapshotInfo, SnapshotInfoArgs { name, revision, created_at_ms, keys, exclusive_bytes });
table!(ClusterMember: ClusterMember, ClusterMemberArgs { addr, role, revision, lag, problem });
table!(ClusterStatus: ClusterStatusResponse, ClusterStatusResponseArgs { leader, term, members });
