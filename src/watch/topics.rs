//! The watched ranges, each with the latest batches of changes for it. All who watch one range share its topic.
//!
//! A topic holds every batch of the groups from its `complete_from` on, so its subscribers may pass over all
//! other groups unread, even those that the log has lost. The oldest batches go when memory is short, and a
//! topic that nobody has read since goes with them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use foldhash::HashMap;

use super::matches::{self, Batch};
use crate::format::LogMark;
use crate::model::KeyRange;
use crate::range_index::RangeIndex;
use crate::storage::Group;
use crate::sync::{Mutex, Unpoisoned};

/// The memory for batches: so much, and more for each subscription.
const KEPT_BYTES: usize = 1 << 20;
const KEPT_BYTES_EACH: usize = 512;

pub struct Topics {
    /// The end of the last group that was added.
    end: LogMark,
    index: RangeIndex<u64>,
    topics: HashMap<u64, Topic>,
    /// For each group with batches, oldest first: their topics, and their memory.
    kept: VecDeque<(Vec<u64>, usize)>,
    bytes: usize,
    subscriptions: usize,
    last_id: u64,
}

struct Topic {
    range: KeyRange,
    subscriptions: usize,
    batches: VecDeque<Arc<Batch>>,
    complete_from: u64,
    /// The end of the log when a subscriber last asked.
    read_at: u64,
    /// Those who have had every batch, by the ids of their subscriptions.
    idle: HashMap<u64, Arc<Subscriber>>,
}

pub struct Subscription {
    id: u64,
    /// It may have gone since.
    topic: u64,
    pub range: KeyRange,
    pub subscriber: Arc<Subscriber>,
}

#[derive(Default)]
pub struct Subscriber {
    pub waker: OnceLock<Waker>,
    /// The start of the batch that ended its idleness.
    first_match: Mutex<Option<LogMark>>,
}

impl Subscriber {
    pub fn wake(&self) {
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }
}

/// Where a subscriber's next changes are.
pub enum Next {
    Batch(Arc<Batch>),
    Log,
    /// It has had them all, and will be woken for more.
    Nowhere,
}

impl Topics {
    pub fn new(end: LogMark) -> Self {
        let (index, topics, kept) = Default::default();
        Self { end, index, topics, kept, bytes: 0, subscriptions: 0, last_id: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_unused(&self) -> bool {
        self.subscriptions == 0
    }

    pub fn subscribe(&mut self, range: KeyRange) -> Subscription {
        self.subscriptions += 1;
        let topic = self.join(&range);
        Subscription { id: self.last_id, topic, range, subscriber: Arc::default() }
    }

    pub fn unsubscribe(&mut self, subscription: &Subscription) {
        self.subscriptions -= 1;
        if self.is_unused() {
            *self = Self::new(self.end);
        } else if let Some(topic) = self.topics.get_mut(&subscription.topic) {
            topic.idle.remove(&subscription.id);
            topic.subscriptions -= 1;
            if topic.subscriptions == 0 {
                self.remove(subscription.topic);
            }
        }
    }

    /// Takes the log's next group, and gives the subscribers to wake.
    pub fn add(&mut self, group: &Group) -> Vec<Arc<Subscriber>> {
        self.end = group.end();
        let (mut concerned, budget) = (Vec::new(), KEPT_BYTES + self.subscriptions * KEPT_BYTES_EACH);
        if self.topics.is_empty() {
            return concerned;
        }
        let (batches, bytes) = matches::find(group, &self.index, budget / 2);
        if batches.is_empty() {
            return concerned;
        }
        self.kept.push_back((batches.iter().map(|(id, _)| *id).collect(), bytes));
        self.bytes += bytes;
        for (id, batch) in batches {
            let topic = self.topics.get_mut(&id).expect("the index names topics");
            topic.batches.push_back(Arc::new(batch));
            for (_, subscriber) in topic.idle.drain() {
                *subscriber.first_match.lock().unpoisoned() = Some(group.header.start);
                concerned.push(subscriber);
            }
        }
        while self.bytes > budget && self.kept.len() > 1 {
            self.drop_oldest();
        }
        concerned
    }

    /// For a subscriber that has had every change before `mark`. Also gives a mark, no earlier, of which
    /// that is still true.
    pub fn next(&mut self, subscription: &mut Subscription, mark: LogMark) -> (LogMark, Next) {
        let later = |mark: LogMark, other: LogMark| if other.position > mark.position { other } else { mark };
        let first_match = subscription.subscriber.first_match.lock().unpoisoned().take();
        let mark = later(mark, first_match.unwrap_or(mark));
        if !self.topics.contains_key(&subscription.topic) {
            subscription.topic = self.join(&subscription.range);
        }
        let topic = self.topics.get_mut(&subscription.topic).expect("it has been joined");
        topic.read_at = self.end.position;
        if mark.position < topic.complete_from {
            return (mark, Next::Log);
        }
        match topic.batches.get(topic.batches.partition_point(|it| it.start().position < mark.position)) {
            Some(batch) => (batch.start(), Next::Batch(batch.clone())),
            None => {
                topic.idle.entry(subscription.id).or_insert_with(|| subscription.subscriber.clone());
                (later(self.end, mark), Next::Nowhere)
            }
        }
    }

    /// Notes that the log's revision has jumped without a group. Returns the subscribers that were idle.
    pub fn restart(&mut self, end: LogMark) -> Vec<Arc<Subscriber>> {
        if end.position == self.end.position {
            self.end = end;
        }
        self.topics.values().flat_map(|topic| topic.idle.values().cloned()).collect()
    }

    fn join(&mut self, range: &KeyRange) -> u64 {
        self.last_id += 1;
        let id = *self.index.get_or_insert_with(range, || self.last_id);
        let topic = self.topics.entry(id).or_insert_with(|| Topic {
            range: range.clone(),
            subscriptions: 0,
            batches: VecDeque::new(),
            complete_from: self.end.position,
            read_at: self.end.position,
            idle: HashMap::default(),
        });
        topic.subscriptions += 1;
        id
    }

    fn drop_oldest(&mut self) {
        let Some((ids, bytes)) = self.kept.pop_front() else { return };
        self.bytes -= bytes;
        for id in ids {
            let Some(topic) = self.topics.get_mut(&id) else { continue };
            topic.complete_from = topic.batches.pop_front().expect("it had a batch").end().position;
            if topic.batches.len() < topic.batches.capacity() / 4 {
                topic.batches.shrink_to_fit();
            }
            // An idle subscriber asked after the last batch came, so none is lost here.
            if topic.read_at < topic.complete_from {
                self.remove(id);
            }
        }
    }

    fn remove(&mut self, id: u64) {
        if let Some(topic) = self.topics.remove(&id) {
            self.index.remove(&topic.range);
        }
    }
}
