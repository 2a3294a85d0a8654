//! Holds the quick reader to the verifier's answer.

use super::{lone_get, transaction};
use crate::model::{KeyOp, Op, Request};
use crate::wire::Call;
use crate::wire::request::verify_request;

/// Panics if the quick reader accepts a frame that the verifier refuses or reads otherwise. Gives whether it
/// accepted the frame.
pub fn check_agreement(frame: &[u8], frame_limit: usize) -> bool {
    let mut quick = Request::default();
    let Some(quick_numbers) = transaction(frame, frame_limit, &mut quick) else {
        assert_eq!(lone_get(frame, frame_limit), None);
        return false;
    };
    let (id, Ok(Call::Txn { request, view })) = verify_request(frame, frame_limit) else {
        panic!("the verifier refuses {quick:?}")
    };
    assert_eq!((quick_numbers, format!("{quick:?}")), ((id, view), format!("{request:?}")));
    let is_lone_get = request.keys.len() == 1 && request.ops[..] == [Op::Key(0, KeyOp::Get)];
    assert_eq!(
        lone_get(frame, frame_limit).map(|get| (get.id, get.key, get.durability)),
        (is_lone_get && view == 0 && request.token.is_none()).then(|| (
            id,
            request.keys[0].key,
            request.durability
        ))
    );
    true
}
