//! `cluster init`, `status`, `transfer`, `remove` and `detach`.

use std::io::Write;
use std::path::PathBuf;

use jube::{Client, ClusterStatus, MemberRole};
use serde_json::json;

use crate::failure::{Failure, Result};
use crate::target::Target;
use crate::terminal::escape::{harmless, word};
use crate::terminal::{Output, Progress, words};

/// Form a cluster of servers, see how it stands, and change its members
#[derive(clap::Args)]
#[command(after_help = "\
A server joins with \"jubed FILE --listen ADDR --join ADDR\". Name a member as \"status\" does.

Examples:
  jubectl cluster init
  jubectl --addr db1,db2,db3 cluster status
  jubectl --addr db1,db2,db3 cluster transfer db2:7457")]
pub struct Cluster {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a running store, with its data, a cluster of one
    Init,
    /// Show the leader, and each member's role and lag
    Status,
    /// Hand the lead to another member
    Transfer {
        /// The member that is to lead
        #[arg(value_name = "ADDR")]
        member: String,
    },
    /// Take a member out of the cluster
    Remove {
        /// The member to take out
        #[arg(value_name = "ADDR")]
        member: String,
    },
    /// Make a stopped member's file a plain store again, as when most members are lost for good
    Detach {
        /// The member's file
        file: Option<PathBuf>,
    },
}

impl Cluster {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        match self.action {
            Action::Init => init(&connect(target)?, target, out),
            Action::Status => show(&connect(target)?.cluster_status()?, out),
            Action::Transfer { member } => {
                let client = connect(target)?;
                Progress::during("Handing over the lead", |_| client.cluster_transfer(&member))?;
                out.done(&json!({ "leader": member }), format_args!("{} leads now.", word(&member)))
            }
            Action::Remove { member } => {
                let client = connect(target)?;
                Progress::during("Removing the member", |_| client.cluster_remove(&member))?;
                out.done(&json!({ "removed": member }), format_args!("Removed {}.", word(&member)))
            }
            Action::Detach { file } => {
                let path = target.required_file(file.as_deref())?;
                let revision = Progress::during("Detaching", |_| jube::admin::detach(path))?;
                let remark =
                    format_args!("{} is a plain store again, at revision {revision}.", path.display());
                out.done(&json!({ "revision": revision }), remark)
            }
        }
    }
}

fn connect(target: &Target) -> Result<Client> {
    if target.is_file() {
        return Err(Failure::usage("only a server can be in a cluster; give --addr in place of --file"));
    }
    target.connect()
}

fn init(client: &Client, target: &Target, out: &mut Output) -> Result {
    Progress::during("Forming the cluster", |_| client.cluster_init())?;
    // The member knows best how others reach it. The cluster stands even if it cannot be asked.
    let first = client.cluster_status().ok().and_then(|status| status.members.into_iter().next());
    let addr = first.map_or_else(|| target.name(), |member| member.addr);
    if out.wants_json() {
        return out.json(&json!({ "addr": addr }));
    }
    writeln!(out, "The store is now a cluster of one. Start each further member with:")?;
    Ok(writeln!(out, "  jubed FILE --listen ADDR --join {}", word(&addr))?)
}

fn show(status: &ClusterStatus, out: &mut Output) -> Result {
    if out.wants_json() {
        return out.json(status);
    }
    match &status.leader {
        Some(leader) => writeln!(out, "{} leads, in term {}.", word(leader), status.term)?,
        None => writeln!(
            out,
            "There is no leader, in term {}. Electing one takes most of the voters.",
            status.term
        )?,
    }
    let rows = status.members.iter().map(|member| {
        let (addr, role) = (word(&member.addr).into_owned(), role_name(member.role).to_owned());
        [addr, role, member.revision.to_string(), words::number(member.lag)]
    });
    out.table(["MEMBER", "ROLE", "REVISION", "LAG"], rows)?;
    for member in &status.members {
        if let Some(problem) = &member.problem {
            writeln!(out, "{}: {}", word(&member.addr), harmless(&problem.replace(['\n', '\t'], " ")))?;
        }
    }
    Ok(())
}

fn role_name(role: MemberRole) -> &'static str {
    match role {
        MemberRole::Leader => "leader",
        MemberRole::Follower => "follower",
        MemberRole::Learner => "learner",
        _ => "unreachable",
    }
}
