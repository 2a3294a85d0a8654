//! The questions that members put to one another outside their links, inside `PeerRequest`, and the answers.

use flatbuffers::FlatBufferBuilder;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::{MemberId, PageRange};
use crate::generated::cluster as fb;
use crate::model::{Error, ErrorKind, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    Greet(Greeting),
    Join { addr: String },
    Grow { cluster: u64, size: u64 },
    Copy { cluster: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub cluster: u64,
    pub sender: MemberId,
    pub receiver: MemberId,
    pub addr: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Removed,
    Joined { cluster: u64, id: MemberId, state: Vec<u8> },
    Pages(Pages),
}

/// A piece of a copy. `schemas/cluster.fbs` explains the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pages {
    pub superblock: Vec<u8>,
    pub stretches: Vec<PageRange>,
    pub bytes: Vec<u8>,
    pub ends_pass: bool,
    pub ends_copy: bool,
}

impl Question {
    pub fn encode(&self) -> Vec<u8> {
        let builder = &mut FlatBufferBuilder::new();
        let (question_type, question) = match *self {
            Self::Greet(Greeting { cluster, sender, receiver, ref addr }) => {
                let addr = Some(builder.create_string(addr));
                let fields = fb::GreetArgs { cluster, sender: sender.0, receiver: receiver.0, addr };
                (fb::Question::Greet, fb::Greet::create(builder, &fields).as_union_value())
            }
            Self::Join { ref addr } => {
                let addr = Some(builder.create_string(addr));
                (fb::Question::Join, fb::Join::create(builder, &fb::JoinArgs { addr }).as_union_value())
            }
            Self::Grow { cluster, size } => (
                fb::Question::Grow,
                fb::Grow::create(builder, &fb::GrowArgs { cluster, size }).as_union_value(),
            ),
            Self::Copy { cluster } => {
                (fb::Question::Copy, fb::Copy::create(builder, &fb::CopyArgs { cluster }).as_union_value())
            }
        };
        let table =
            fb::Request::create(builder, &fb::RequestArgs { question_type, question: Some(question) });
        builder.finish_minimal(table);
        builder.finished_data().to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let table = flatbuffers::root::<fb::Request<'_>>(bytes).map_err(|_| malformed())?;
        if let Some(it) = table.question_as_greet() {
            let (sender, receiver) = (MemberId(it.sender()), MemberId(it.receiver()));
            Ok(Self::Greet(Greeting { cluster: it.cluster(), sender, receiver, addr: it.addr().into() }))
        } else if let Some(it) = table.question_as_join() {
            Ok(Self::Join { addr: it.addr().into() })
        } else if let Some(it) = table.question_as_grow() {
            Ok(Self::Grow { cluster: it.cluster(), size: it.size() })
        } else {
            table.question_as_copy().map(|it| Self::Copy { cluster: it.cluster() }).ok_or_else(malformed)
        }
    }
}

impl Answer {
    pub fn encode(&self) -> Vec<u8> {
        let size =
            if let Self::Pages(pages) = self { pages.bytes.len() + 16 * pages.stretches.len() } else { 0 };
        let builder = &mut FlatBufferBuilder::with_capacity(size + (32 << 10));
        let (answer_type, answer) = match self {
            Self::Done => (fb::Answer::Done, fb::Done::create(builder, &fb::DoneArgs {}).as_union_value()),
            Self::Removed => {
                (fb::Answer::Removed, fb::Removed::create(builder, &fb::RemovedArgs {}).as_union_value())
            }
            Self::Joined { cluster, id, state } => {
                let fields =
                    fb::JoinedArgs { cluster: *cluster, id: id.0, state: Some(builder.create_vector(state)) };
                (fb::Answer::Joined, fb::Joined::create(builder, &fields).as_union_value())
            }
            Self::Pages(pages) => {
                let stretches: Vec<_> =
                    pages.stretches.iter().flat_map(|it| [it.start, it.end - it.start]).collect();
                let fields = fb::PagesArgs {
                    superblock: Some(builder.create_vector(&pages.superblock)),
                    stretches: Some(builder.create_vector(&stretches)),
                    bytes: Some(builder.create_vector(&pages.bytes)),
                    checksum: xxh3_64(&pages.bytes),
                    ends_pass: pages.ends_pass,
                    ends_copy: pages.ends_copy,
                };
                (fb::Answer::Pages, fb::Pages::create(builder, &fields).as_union_value())
            }
        };
        let table = fb::Response::create(builder, &fb::ResponseArgs { answer_type, answer: Some(answer) });
        builder.finish_minimal(table);
        builder.finished_data().to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let table = flatbuffers::root::<fb::Response<'_>>(bytes).map_err(|_| malformed())?;
        if let Some(it) = table.answer_as_joined() {
            Ok(Self::Joined {
                cluster: it.cluster(),
                id: MemberId(it.id()),
                state: it.state().bytes().into(),
            })
        } else if let Some(it) = table.answer_as_pages() {
            let owned =
                |bytes: Option<flatbuffers::Vector<'_, u8>>| bytes.map_or(Vec::new(), |it| it.bytes().into());
            let numbers: Vec<u64> = it.stretches().into_iter().flatten().collect();
            let pages = Pages {
                superblock: owned(it.superblock()),
                stretches: numbers.chunks_exact(2).map(|it| it[0]..it[0].saturating_add(it[1])).collect(),
                bytes: owned(it.bytes()),
                ends_pass: it.ends_pass(),
                ends_copy: it.ends_copy(),
            };
            if xxh3_64(&pages.bytes) == it.checksum() { Ok(Self::Pages(pages)) } else { Err(malformed()) }
        } else {
            match table.answer_type() {
                fb::Answer::Done => Ok(Self::Done),
                fb::Answer::Removed => Ok(Self::Removed),
                _ => Err(malformed()),
            }
        }
    }
}

pub fn malformed() -> Error {
    Error::new(ErrorKind::BadFrame, "a member's message is malformed, or from a much later release")
}
