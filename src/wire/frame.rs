//! The frame around a message: measuring it, verifying it and building it.

use flatbuffers::{
    FlatBufferBuilder, InvalidFlatbuffer, UnionWIPOffset, Vector, Verifier, VerifierOptions, WIPOffset,
};

use super::fb;
use crate::model::units::Size;
use crate::model::{Error, ErrorKind, Result};

/// The bytes of the length that starts a frame.
pub const PREFIX_BYTES: usize = 4;

/// A builder that has grown past this gives its buffer to the frame, so that an encoder stays small.
pub(super) const KEPT_BUILDER_BYTES: usize = 512 << 10;

pub(super) type Builder = FlatBufferBuilder<'static>;

/// A finished member of the union `Body`.
pub(super) type Body = (fb::Body, WIPOffset<UnionWIPOffset>);

/// Builds the table `$name` as a member of the union `$union`, giving its tag and its offset.
macro_rules! member {
    ($builder:expr, $union:ident::$name:ident, $args:ident $fields:tt) => {{
        let args = fb::$args $fields;
        (fb::$union::$name, fb::$name::create($builder, &args).as_union_value())
    }};
}
pub(super) use member;

/// The size of the frame that `bytes` begin with, its prefix included, once the prefix is there.
#[inline]
pub fn frame_bytes(bytes: &[u8]) -> Option<usize> {
    let length = u32::from_le_bytes(*bytes.first_chunk()?);
    Some((length as usize).saturating_add(PREFIX_BYTES))
}

/// Whether the bytes open a TLS handshake, which would otherwise pass for the start of a large frame.
pub fn is_tls_greeting(bytes: &[u8]) -> bool {
    matches!(bytes.get(..12), Some([0x16, 3, _, _, _, 1, _, _, rest @ ..]) if rest != fb::MESSAGE_IDENTIFIER.as_bytes())
}

/// Whether the start of a frame has Jube's identifier in its place, once that much has come.
pub fn has_identifier(bytes: &[u8]) -> Option<bool> {
    bytes.get(8..12).map(|identifier| identifier == fb::MESSAGE_IDENTIFIER.as_bytes())
}

/// Appends frames to a buffer. Reused, it allocates nothing for small messages.
#[derive(Default)]
pub struct Encoder {
    builder: Builder,
}

impl Encoder {
    /// `size_bound`, if not too low, saves a large message from being moved as it grows.
    #[inline]
    pub(super) fn frame(
        &mut self,
        out: &mut Vec<u8>,
        id: u64,
        size_bound: usize,
        body: impl FnOnce(&mut Builder) -> Body,
    ) {
        if size_bound > KEPT_BUILDER_BYTES {
            self.builder = Builder::with_capacity(size_bound);
        }
        let (body_type, body) = body(&mut self.builder);
        let args = fb::MessageArgs { id, body_type, body: Some(body) };
        let message = fb::Message::create(&mut self.builder, &args);
        self.builder.finish(message, Some(fb::MESSAGE_IDENTIFIER));

        let (buffer, start) = self.builder.mut_finished_buffer();
        out.extend_from_slice(&((buffer.len() - start) as u32).to_le_bytes());
        if buffer.len() <= KEPT_BUILDER_BYTES {
            out.extend_from_slice(&buffer[start..]);
            self.builder.reset();
            return;
        }
        let (mut buffer, start) = std::mem::take(&mut self.builder).collapse();
        if out.len() > buffer.len() {
            out.extend_from_slice(&buffer[start..]);
        } else {
            buffer.reserve_exact(out.len().saturating_sub(start));
            buffer.splice(..start, out.drain(..));
            buffer.shrink_to_fit();
            *out = buffer;
        }
    }
}

/// Verifies a frame that was built either usual way.
#[inline]
pub(super) fn verify<'a>(frame: &'a [u8], limits: &VerifierOptions) -> Result<fb::Message<'a>> {
    let payload = frame.get(PREFIX_BYTES..).unwrap_or_default();
    if payload.get(4..8) != Some(fb::MESSAGE_IDENTIFIER.as_bytes()) {
        return Err(bad_frame(format_args!("its {} bytes lack the identifier \"JUBE\"", payload.len())));
    }
    // The two ways differ only in alignment, and the length nearly always tells which it is.
    let prefixed = frame.len().is_multiple_of(8);
    let read = |prefixed| {
        if prefixed {
            flatbuffers::size_prefixed_root_with_opts::<fb::Message>(limits, frame)
        } else {
            flatbuffers::root_with_opts::<fb::Message>(limits, payload)
        }
    };
    match read(prefixed) {
        Err(InvalidFlatbuffer::Unaligned { .. }) => read(!prefixed),
        verdict => verdict,
    }
    .map_err(|fault| refusal(&fault, limits))
}

#[cold]
fn refusal(fault: &InvalidFlatbuffer, limits: &VerifierOptions) -> Error {
    match fault {
        InvalidFlatbuffer::TooManyTables => Error::too_large(format!(
            "the frame holds more than {} tables; split the transaction",
            limits.max_tables
        )),
        InvalidFlatbuffer::ApparentSizeTooLarge => Error::too_large(format!(
            "with what it shares counted at each use, the frame holds more than {}; split the transaction",
            Size(limits.max_apparent_size as u64)
        )),
        _ => bad_frame(fault.to_string().split_whitespace().collect::<Vec<_>>().join(" ")),
    }
}

#[cold]
pub(super) fn bad_frame(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::BadFrame, format!("the frame is not a valid message: {cause}"))
}

/// The id alone, of a message that is too large to verify whole.
#[cold]
pub(super) fn id_of(frame: &[u8]) -> Option<u64> {
    let payload = frame.get(PREFIX_BYTES..)?;
    let limits = VerifierOptions::default();
    let mut verifier = Verifier::new(&limits, payload);
    let root = verifier.get_uoffset(0).ok()?;
    let at = verifier.visit_table(root as usize).ok()?.deref(fb::Message::VT_ID).ok()??;
    Some(u64::from_le_bytes(*payload.get(at..)?.first_chunk()?))
}

#[cold]
pub(super) fn unsupported(what: &str, number: impl std::fmt::Display) -> Error {
    let version = env!("CARGO_PKG_VERSION");
    Error::new(ErrorKind::Unsupported, format!("{what} number {number} is unknown to Jube {version}"))
}

/// Copies the bytes at once, where `create_vector` would push them one by one.
#[inline]
pub(super) fn build_bytes(builder: &mut Builder, bytes: &[u8]) -> WIPOffset<Vector<'static, u8>> {
    WIPOffset::new(builder.create_byte_string(bytes).value())
}

#[inline]
pub(super) fn bytes_of(vector: Option<Vector<'_, u8>>) -> &[u8] {
    vector.map_or(&[], |vector| vector.bytes())
}
