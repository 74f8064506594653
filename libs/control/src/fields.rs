//! How the fields of a reply are spelt in RESP. A reply is a map, and a reader needs every field that it knows.

use std::time::Duration;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset};
use perdure_formats::resp::{ReplyBuffer, Value};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FieldError {
    #[error("it lacks `{0}`")]
    Missing(&'static str),
    #[error("its `{0}` is malformed")]
    Malformed(&'static str),
    #[error("it is of another type")]
    Type,
}

pub trait Field: Sized {
    fn write(&self, reply: &mut ReplyBuffer);
    fn read(value: &Value) -> Result<Self, FieldError>;
}

/// One field of a map, which RESP2 sends as a flat array.
pub(crate) fn read_named<T: Field>(map: &Value, name: &'static str) -> Result<T, FieldError> {
    let Value::Array(items) = map else { return Err(FieldError::Type) };
    let entry = items.as_chunks().0.iter().find(|[key, _]| key.as_str() == Some(name));
    let [_, value] = entry.ok_or(FieldError::Missing(name))?;
    T::read(value).map_err(|error| if error == FieldError::Type { FieldError::Malformed(name) } else { error })
}

/// Declares a struct, with each field's name in the map.
macro_rules! map {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $key:literal => $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl Field for $name {
            fn write(&self, reply: &mut ReplyBuffer) {
                reply.map([$($key),*].len());
                $(reply.bulk($key.as_bytes()); self.$field.write(reply);)*
            }

            fn read(value: &Value) -> Result<Self, FieldError> {
                Ok(Self { $($field: crate::fields::read_named(value, $key)?,)* })
            }
        }
    };
}

/// Declares an enum, with each variant's word.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $word:literal => $variant:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $name {
            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }

        impl Field for $name {
            fn write(&self, reply: &mut ReplyBuffer) {
                reply.bulk(self.word().as_bytes());
            }

            fn read(value: &Value) -> Result<Self, FieldError> {
                [$(Self::$variant),*].into_iter().find(|it| value.as_str() == Some(it.word())).ok_or(FieldError::Type)
            }
        }
    };
}

pub(crate) use {map, words};

macro_rules! texts {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn write(&self, reply: &mut ReplyBuffer) {
                reply.bulk(self.to_string().as_bytes());
            }

            fn read(value: &Value) -> Result<Self, FieldError> {
                value.as_str().and_then(|text| text.parse().ok()).ok_or(FieldError::Type)
            }
        }
    )*};
}

texts!(String, HistoryId, Lineage);

macro_rules! numbers {
    ($($type:ty: $to:expr, $from:expr;)*) => {$(
        impl Field for $type {
            fn write(&self, reply: &mut ReplyBuffer) {
                let to: fn(Self) -> u64 = $to;
                reply.integer(to(*self) as i64);
            }

            fn read(value: &Value) -> Result<Self, FieldError> {
                value.as_integer().and_then(|number| u64::try_from(number).ok()).and_then($from).ok_or(FieldError::Type)
            }
        }
    )*};
}

numbers! {
    u64: |number| number, Some;
    u16: u64::from, |number| number.try_into().ok();
    bool: u64::from, |number| (number <= 1).then_some(number == 1);
    LogOffset: |offset| offset.0, |number| Some(LogOffset(number));
    Duration: |time| time.as_millis() as u64, |millis| Some(Duration::from_millis(millis));
}

/// None is -1.
impl<T: Field> Field for Option<T> {
    fn write(&self, reply: &mut ReplyBuffer) {
        match self {
            Some(value) => value.write(reply),
            None => reply.integer(-1),
        }
    }

    fn read(value: &Value) -> Result<Self, FieldError> {
        if *value == Value::Integer(-1) { Ok(None) } else { T::read(value).map(Some) }
    }
}

impl<T: Field> Field for Vec<T> {
    fn write(&self, reply: &mut ReplyBuffer) {
        reply.array(self.len());
        for item in self {
            item.write(reply);
        }
    }

    fn read(value: &Value) -> Result<Self, FieldError> {
        let Value::Array(items) = value else { return Err(FieldError::Type) };
        items.iter().map(T::read).collect()
    }
}

/// The reply OK.
impl Field for () {
    fn write(&self, reply: &mut ReplyBuffer) {
        reply.ok();
    }

    fn read(value: &Value) -> Result<Self, FieldError> {
        if value.as_str() == Some("OK") { Ok(()) } else { Err(FieldError::Type) }
    }
}
