//! Values: bytes, text or a 64-bit integer, owned or borrowed.

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// Any bytes.
    Bytes(Vec<u8>),
    /// UTF-8 text.
    String(String),
    /// An integer, which `add` can change.
    Int(i64),
}

/// A [`Value`], borrowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ValueRef<'a> {
    /// Any bytes.
    Bytes(&'a [u8]),
    /// UTF-8 text.
    String(&'a str),
    /// An integer.
    Int(i64),
}

/// What a type assertion can expect of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ValueType {
    /// Absent, for whatever reason.
    Missing,
    /// Deleted since the last checkpoint. Certain only for a delete earlier in the same transaction.
    Tombstone,
    /// Holds bytes.
    Bytes,
    /// Holds text.
    String,
    /// Holds an integer.
    Int,
}

impl Value {
    /// Borrows the value.
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Bytes(bytes) => ValueRef::Bytes(bytes),
            Self::String(text) => ValueRef::String(text),
            Self::Int(number) => ValueRef::Int(*number),
        }
    }

    /// The integer, if it is one.
    pub fn as_int(&self) -> Option<i64> {
        self.as_ref().as_int()
    }

    /// The text, if it is text.
    pub fn as_str(&self) -> Option<&str> {
        self.as_ref().as_str()
    }

    /// The bytes, if it is bytes or text.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        self.as_ref().as_bytes()
    }
}

impl<'a> ValueRef<'a> {
    /// The integer, if it is one.
    pub fn as_int(self) -> Option<i64> {
        if let Self::Int(number) = self { Some(number) } else { None }
    }

    /// The text, if it is text.
    pub fn as_str(self) -> Option<&'a str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    /// The bytes, if it is bytes or text.
    pub fn as_bytes(self) -> Option<&'a [u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::String(text) => Some(text.as_bytes()),
            Self::Int(_) => None,
        }
    }

    pub(crate) fn len(self) -> usize {
        self.as_bytes().map_or(size_of::<i64>(), <[u8]>::len)
    }
}

impl From<ValueRef<'_>> for Value {
    fn from(value: ValueRef<'_>) -> Self {
        match value {
            ValueRef::Bytes(bytes) => Self::Bytes(bytes.to_vec()),
            ValueRef::String(text) => Self::String(text.to_owned()),
            ValueRef::Int(number) => Self::Int(number),
        }
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        }
    )*};
}

value_from!(
    Vec<u8> => Bytes, &[u8] => Bytes, String => String, &String => String, &str => String,
    i64 => Int, i32 => Int, u32 => Int
);

impl<const N: usize> From<&[u8; N]> for Value {
    fn from(bytes: &[u8; N]) -> Self {
        Self::Bytes(bytes.to_vec())
    }
}

/// What can be stored: text, bytes or an integer. It is only borrowed, so a write copies it once.
pub trait AsValue {
    /// Borrows it as a value.
    fn as_value(&self) -> ValueRef<'_>;
}

macro_rules! as_value {
    ($($source:ty: |$this:ident| $value:expr),*) => {$(
        impl AsValue for $source {
            fn as_value(&self) -> ValueRef<'_> {
                let $this = self;
                $value
            }
        }
    )*};
}

as_value!(
    Value: |value| value.as_ref(),
    ValueRef<'_>: |value| *value,
    str: |text| ValueRef::String(text),
    String: |text| ValueRef::String(text),
    [u8]: |bytes| ValueRef::Bytes(bytes),
    Vec<u8>: |bytes| ValueRef::Bytes(bytes),
    i64: |number| ValueRef::Int(*number),
    i32: |number| ValueRef::Int((*number).into()),
    u32: |number| ValueRef::Int((*number).into())
);

impl<const N: usize> AsValue for [u8; N] {
    fn as_value(&self) -> ValueRef<'_> {
        ValueRef::Bytes(self)
    }
}

impl<T: AsValue + ?Sized> AsValue for &T {
    fn as_value(&self) -> ValueRef<'_> {
        T::as_value(self)
    }
}
