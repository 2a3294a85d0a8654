//! Runs a connection's requests, one after another, as far as its access token allows.

use std::sync::Arc;
use std::time::Instant;

use super::context::{Context, Pause};
use super::gets::{Gets, Served};
use super::outbox::Outbox;
use super::relay::Relay;
use super::transactions::Transactions;
use super::watcher::Watcher;
use crate::cluster::Leadership;
use crate::cluster::call::{self, Greeting, Question};
use crate::cluster::copy::Source;
use crate::format::WIRE_SCHEMA;
use crate::model::{
    AdminReply, AdminRequest, ClusterRequest, Error, ErrorKind, MemberRole, Result, Revision,
};
use crate::server::cluster::tasks;
use crate::server::pool::Promise;
use crate::server::settings::Grant;
use crate::server::shared::Notice;
use crate::server::task::{Outcome, Task};
use crate::sync::Mutex;
use crate::txn::View;
use crate::wire::{self, Answer, Call, Command, Welcome};

#[derive(Default)]
pub struct Session {
    /// `None` until the client has shown an access token.
    pub grant: Option<Arc<Grant>>,
    pub transactions: Transactions,
    /// With the id of its request.
    task: Option<(u64, Promise<Result<Outcome>>)>,
    gets: Gets,
    watcher: Option<Box<Watcher>>,
    pub relay: Option<Box<Relay>>,
    /// Another member's, after which the connection is its link.
    pub greeting: Option<Box<(Greeting, Arc<Grant>)>>,
    /// The copy that another member is fetching.
    copy: Option<Arc<Mutex<Source>>>,
}

impl Session {
    pub fn new(grant: Option<Arc<Grant>>) -> Self {
        Self { grant, ..Self::default() }
    }

    pub fn is_watching(&self) -> bool {
        self.watcher.is_some()
    }

    pub fn is_mark_due(&self, now: Instant) -> bool {
        self.watcher.as_ref().is_some_and(|watcher| watcher.is_mark_due(now))
    }

    /// Answers the last request if it was a task that has ended. Gives whether the next may run.
    #[inline]
    pub fn is_free(&mut self, outbox: &mut Outbox, cx: &mut Context) -> bool {
        let Some((id, promise)) = &self.task else { return true };
        let (id, Some(outcome)) = (*id, promise.take()) else { return false };
        self.task = None;
        match outcome.map(|outcome| self.answer_for(outcome, cx)) {
            Ok(answer) => outbox.push_answer(id, &answer, cx),
            Err(error) => outbox.push_error(id, &error, cx),
        }
        true
    }

    /// Answers the lone gets that `frames` begin with.
    #[inline]
    pub fn serve_gets(&mut self, frames: &[u8], outbox: &mut Outbox, cx: &mut Context) -> Served {
        match &self.grant {
            Some(grant) if self.watcher.is_none() && !self.transactions.is_postponed() && cx.leads() => {
                self.gets.serve(frames, grant, outbox, cx)
            }
            _ => Served::default(),
        }
    }

    /// Gives a pause if the frame has to be handled again later. An `Err` ends the connection, and is
    /// its last reply, with that id.
    #[inline]
    pub fn handle(
        &mut self,
        frame: &[u8],
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<Option<Pause>, (u64, Error)> {
        if self.watcher.take().is_some() {
            outbox.settle_reservation(cx);
        }
        let (id, call) = wire::decode_request(frame, cx.frame_limit);
        if !cx.leads()
            && let Some(grant) = &self.grant
        {
            // The leader judges by its own access tokens, which may not be as strict yet.
            if needs_leader(&call) && check(grant, &call).is_ok() {
                return self
                    .relay
                    .get_or_insert_default()
                    .pass_on(frame, grant, cx)
                    .map_err(|error| (0, error));
            } else if self.relay.as_mut().is_some_and(|relay| !relay.drain(cx)) {
                return Ok(Some(Pause::Callback));
            }
        }
        if matches!(call, Ok(Call::Command(_))) && cx.shared.is_becoming_member() {
            return Err((
                0,
                Error::new(ErrorKind::Busy, "the server is becoming a member of a cluster; try again"),
            ));
        }
        let handled = match call {
            Ok(Call::Txn { mut request, view }) => {
                self.grant.as_ref().ok_or_else(token_needed).and_then(|grant| {
                    grant.check_txn(&request)?;
                    if let Some(token) = &mut request.token {
                        token.scope = grant.scope();
                    }
                    self.transactions.run(id, &request, view, frame, outbox, cx)
                })
            }
            Ok(Call::Command(command)) => self.run_command(id, command, outbox, cx).map(|()| None),
            Err(_) if self.grant.is_none() => Err(token_needed()),
            Err(error) => Err(error),
        };
        match handled {
            Err(error) if self.grant.is_none() => Err((id, error)),
            Err(error) => {
                outbox.push_error(id, &error, cx);
                outbox.settle_reservation(cx);
                Ok(None)
            }
            Ok(pause) => Ok(pause),
        }
    }

    fn run_command(
        &mut self,
        id: u64,
        command: Command,
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<()> {
        let answer = match (command, &self.grant) {
            (Command::Hello { access_token }, _) => Answer::Hello(self.greet(access_token.as_deref(), cx)?),
            (_, None) => return Err(token_needed()),
            (Command::Admin(request), Some(grant)) => {
                grant.check_admin(&request)?;
                let task = match (request, &cx.shared.cluster) {
                    (AdminRequest::Cluster(ClusterRequest::Init), None) => Task::Found,
                    (AdminRequest::Cluster(_), None) => return Err(not_a_member()),
                    (request, _) => Task::Admin(request),
                };
                return self.start_task(id, task, cx);
            }
            (Command::OpenView { snapshot, skip_count }, Some(grant)) => {
                self.transactions.check_room_for_view()?;
                if let Some(name) = snapshot {
                    return self.start_task(id, Task::OpenSnapshot(name), cx);
                }
                let view = cx.engine.storage.open_view()?;
                let keys = view.known_keys();
                if keys.is_none() && !skip_count && !grant.is_confined() {
                    return self.start_task(id, Task::CountView(view, None), cx);
                }
                let answer = self.describe(view, None, keys);
                outbox.push_read_answer(id, &answer, cx);
                return Ok(());
            }
            (Command::CountView(number), Some(grant)) => {
                let view = self.transactions.view(number)?;
                if !grant.is_confined() {
                    return self.start_task(id, Task::CountView(view, Some(number)), cx);
                }
                self.describe(view, Some(number), None)
            }
            (Command::CloseView(number), Some(_)) => {
                self.transactions.close_view(number)?;
                Answer::Admin(AdminReply::Done(Revision::default()))
            }
            (Command::Watch { range, after, bookmark }, Some(grant)) => {
                grant.check_range(range.start(), range.end())?;
                match Watcher::start(id, range, after, &bookmark, cx) {
                    Ok((watcher, started)) => {
                        self.watcher = Some(Box::new(watcher));
                        started
                    }
                    // A deposed leader would refuse a revision that its successor has issued.
                    Err(error) => {
                        outbox.push_read_error(id, &error, cx);
                        return Ok(());
                    }
                }
            }
            (Command::Peer(bytes), Some(grant)) => {
                grant.check_peer()?;
                match (Question::decode(&bytes)?, &cx.shared.cluster) {
                    (Question::Greet(greeting), Some(cluster)) => {
                        let answer = cluster.answer_greeting(&greeting)?;
                        self.greeting =
                            (answer == call::Answer::Done).then(|| (greeting, grant.clone()).into());
                        Answer::Peer(answer.encode())
                    }
                    (question, Some(_)) => {
                        let copy = self.copy.get_or_insert_default().clone();
                        return self.start_task(id, Task::Peer(question, copy), cx);
                    }
                    (question, None) => {
                        if matches!(question, Question::Greet(_)) && cx.shared.is_new_store() {
                            let _ = cx.shared.notices.try_send(Notice::TakenForMember);
                        }
                        return Err(not_a_member());
                    }
                }
            }
        };
        outbox.push_answer(id, &answer, cx);
        Ok(())
    }

    /// A wrong token also takes away what an earlier one gave.
    fn greet(&mut self, access_token: Option<&str>, cx: &Context) -> Result<Welcome> {
        self.grant = cx.policy.admit(access_token);
        let (role, term) = match (&cx.shared.cluster, &cx.leadership) {
            (None, _) => (None, 0),
            (Some(_), &Leadership::Own { term }) => (Some(MemberRole::Leader), term),
            (Some(cluster), _) => {
                let seen = cluster.seen();
                let votes = seen.state.member(cluster.member).is_some_and(|own| own.is_voter);
                (Some(if votes { MemberRole::Follower } else { MemberRole::Learner }), seen.status.term)
            }
        };
        match (&self.grant, access_token) {
            (Some(_), _) => Ok(Welcome {
                wire_schema: WIRE_SCHEMA,
                max_frame_size: cx.frame_limit as u64,
                retry_window: cx.engine.options().retry_window,
                role,
                term,
            }),
            (None, Some(_)) => {
                Err(Error::new(ErrorKind::Unauthorized, "the server does not know this access token"))
            }
            (None, None) => Err(token_needed()),
        }
    }

    fn start_task(&mut self, id: u64, task: Task, cx: &Context) -> Result<()> {
        self.task = Some((id, task.start(&cx.shared, cx.callback())?));
        Ok(())
    }

    fn answer_for(&mut self, outcome: Outcome, cx: &Context) -> Answer {
        match outcome {
            Outcome::Admin(mut reply) => {
                if let AdminReply::Info(info) = &mut reply {
                    info.connections = cx.shared.connections() as u64;
                }
                Answer::Admin(reply)
            }
            // The reply leaves in this turn, before the worker can be told to close its connections.
            Outcome::Founded(revision, _founding) => Answer::Admin(AdminReply::Done(revision)),
            Outcome::Peer(answer) => Answer::Peer(answer),
            Outcome::View { view, number, keys } => self.describe(view, number, Some(keys)),
        }
    }

    /// Keeps the view, unless it has a `number` already.
    fn describe(&mut self, view: View, number: Option<u64>, keys: Option<u64>) -> Answer {
        let sees_all = self.grant.as_ref().is_some_and(|grant| !grant.is_confined());
        let (revision, keys) = (view.revision(), if sees_all { keys } else { Some(0) });
        Answer::View { view: number.unwrap_or_else(|| self.transactions.keep_view(view)), revision, keys }
    }

    /// Sends what the watch has to tell, if there is one, and gives what it waits for.
    #[inline]
    pub fn advance_watch(&mut self, outbox: &mut Outbox, cx: &mut Context) -> Option<Pause> {
        let watcher = self.watcher.as_mut()?;
        let error = match watcher.advance(outbox, cx) {
            Ok(pause) => return Some(pause),
            Err(error) => error,
        };
        outbox.push_error(watcher.id(), &error, cx);
        outbox.settle_reservation(cx);
        self.watcher = None;
        None
    }
}

fn needs_leader(call: &Result<Call<'_>>) -> bool {
    match call {
        Err(_) | Ok(Call::Command(Command::Hello { .. })) => false,
        Ok(Call::Command(Command::Admin(request))) => !tasks::is_local(request),
        Ok(Call::Command(Command::Peer(bytes))) => {
            matches!(Question::decode(bytes), Ok(Question::Join { .. }))
        }
        Ok(_) => true,
    }
}

/// The checks that running it here would begin with.
fn check(grant: &Grant, call: &Result<Call<'_>>) -> Result<()> {
    match call {
        Ok(Call::Txn { request, .. }) => grant.check_txn(request),
        Ok(Call::Command(Command::Admin(request))) => grant.check_admin(request),
        Ok(Call::Command(Command::Watch { range, .. })) => grant.check_range(range.start(), range.end()),
        Ok(Call::Command(Command::Peer(_))) => grant.check_peer(),
        _ => Ok(()),
    }
}

fn not_a_member() -> Error {
    Error::bad_request(
        "this server is not in a cluster; \"jubectl cluster init\" makes it the first member of one",
    )
}

#[cold]
pub fn token_needed() -> Error {
    Error::new(ErrorKind::Unauthorized, "this server needs an access token, and the client gave none")
}
