//! Variable-length integers and byte strings, and the macros that declare records in terms of them.

use std::fmt;

/// Bytes that are not a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Malformed;

impl fmt::Display for Malformed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("malformed record")
    }
}

impl std::error::Error for Malformed {}

/// Where encoded bytes go.
pub trait Sink {
    fn byte(&mut self, byte: u8);

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.byte(byte));
    }

    /// LEB128.
    #[inline]
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.byte(value as u8 | 0x80);
            value >>= 7;
        }
        self.byte(value as u8);
    }
}

impl Sink for Vec<u8> {
    fn byte(&mut self, byte: u8) {
        self.push(byte);
    }
}

/// Encoded bytes not yet read.
#[derive(Debug, Clone, Copy)]
pub struct Source<'a>(pub &'a [u8]);

impl<'a> Source<'a> {
    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        let (&first, rest) = self.0.split_first().ok_or(Malformed)?;
        self.0 = rest;
        Ok(first)
    }

    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed)
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64, Malformed> {
        let first = self.byte()?;
        if first < 0x80 {
            return Ok(first.into());
        }
        let mut value = u64::from(first & 0x7f);
        for shift in (1..10).map(|group| 7 * group) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Malformed)
    }
}

/// A value that can be a field of a record.
pub trait Field<'a>: Sized {
    fn put(&self, sink: &mut impl Sink);
    fn get(source: &mut Source<'a>) -> Result<Self, Malformed>;
}

macro_rules! integer_fields {
    ($($integer:ty),*) => {$(
        impl Field<'_> for $integer {
            #[inline]
            fn put(&self, sink: &mut impl Sink) {
                sink.varint(u64::from(*self));
            }
            #[inline]
            fn get(source: &mut Source<'_>) -> Result<Self, Malformed> {
                Self::try_from(source.varint()?).map_err(|_| Malformed)
            }
        }
    )*};
}
integer_fields!(u8, u32, u64);

impl Field<'_> for bool {
    #[inline]
    fn put(&self, sink: &mut impl Sink) {
        sink.byte(u8::from(*self));
    }
    #[inline]
    fn get(source: &mut Source<'_>) -> Result<Self, Malformed> {
        Ok(source.byte()? != 0)
    }
}

impl Field<'_> for Option<u64> {
    fn put(&self, sink: &mut impl Sink) {
        sink.varint(self.map_or(0, |value| value.wrapping_add(1)));
    }
    fn get(source: &mut Source<'_>) -> Result<Self, Malformed> {
        Ok(source.varint()?.checked_sub(1))
    }
}

impl<'a> Field<'a> for &'a [u8] {
    fn put(&self, sink: &mut impl Sink) {
        sink.varint(self.len() as u64);
        sink.bytes(self);
    }
    fn get(source: &mut Source<'a>) -> Result<Self, Malformed> {
        let length = usize::try_from(source.varint()?).map_err(|_| Malformed)?;
        source.bytes(length)
    }
}

/// Writes `value` as its zigzag distance from `previous`, which then becomes `value`.
#[inline]
pub(crate) fn put_delta(value: u64, previous: &mut u64, sink: &mut impl Sink) {
    let distance = value.wrapping_sub(*previous) as i64;
    *previous = value;
    sink.varint(((distance << 1) ^ (distance >> 63)) as u64);
}

#[inline]
pub(crate) fn get_delta(previous: &mut u64, source: &mut Source<'_>) -> Result<u64, Malformed> {
    let zigzag = source.varint()?;
    *previous = previous.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
    Ok(*previous)
}

/// Declares an enum that is stored as one byte.
macro_rules! byte_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum $name { $($(#[$doc])* $variant = $code,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            #[inline]
            pub fn from_code(code: u8) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }
        }

        impl $crate::wire::Field<'_> for $name {
            #[inline]
            fn put(&self, sink: &mut impl $crate::wire::Sink) {
                sink.byte(*self as u8);
            }
            #[inline]
            fn get(source: &mut $crate::wire::Source<'_>) -> Result<Self, $crate::wire::Malformed> {
                Self::from_code(source.byte()?).ok_or($crate::wire::Malformed)
            }
        }
    };
}
pub(crate) use byte_enum;

/// Declares a family of records: a tag byte, then the fields in order. A field marked `| register` is stored as its
/// distance from the last value of that register in the same stream.
macro_rules! records {
    (
        $(#[$meta:meta])* $name:ident<$life:lifetime>, $(#[$codec_meta:meta])* $codec:ident { $($register:ident),* };
        $($(#[$doc:meta])* $tag:literal $variant:ident { $($field:ident: $type:ty $(| $base:ident)?),* $(,)? })*
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name<$life> { $($(#[$doc])* $variant { $($field: $type),* },)* }

        $(#[$codec_meta])*
        #[derive(Debug, Clone, Default)]
        pub struct $codec { $($register: u64),* }

        impl $codec {
            pub const fn new() -> Self {
                Self { $($register: 0),* }
            }

            #[inline(always)]
            fn put(&mut self, record: &$name<'_>, sink: &mut impl $crate::wire::Sink) {
                match record {$(
                    $name::$variant { $($field),* } => {
                        sink.byte($tag);
                        $($crate::wire::records!(@put self, sink, $field $(, $base)?);)*
                    }
                )*}
            }

            #[inline(always)]
            fn get<$life>(
                &mut self,
                tag: u8,
                source: &mut $crate::wire::Source<$life>,
            ) -> Result<$name<$life>, $crate::wire::Malformed> {
                Ok(match tag {
                    $($tag => $name::$variant { $($field: $crate::wire::records!(@get self, source $(, $base)?)),* },)*
                    _ => return Err($crate::wire::Malformed),
                })
            }
        }
    };
    (@put $codec:ident, $sink:ident, $field:ident) => { $crate::wire::Field::put($field, $sink) };
    (@put $codec:ident, $sink:ident, $field:ident, $base:ident) => {
        $crate::wire::put_delta(*$field, &mut $codec.$base, $sink)
    };
    (@get $codec:ident, $source:ident) => { $crate::wire::Field::get($source)? };
    (@get $codec:ident, $source:ident, $base:ident) => { $crate::wire::get_delta(&mut $codec.$base, $source)? };
}
pub(crate) use records;
