//! PostgreSQL values with their types, and the few ways in which this extension reads and makes them.

use super::text;
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::CStr;

/// A type as values of it are laid out: a domain is its base type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Type {
    pub oid: Oid,
    /// -1 for values of varying length.
    pub length: i16,
    pub by_value: bool,
}

impl Type {
    pub const TEXT: Self = Self {
        oid: pg_sys::TEXTOID,
        length: -1,
        by_value: false,
    };
    pub const BIGINT: Self = Self {
        oid: pg_sys::INT8OID,
        length: 8,
        by_value: true,
    };

    pub const INT: Self = Self {
        oid: pg_sys::INT4OID,
        length: 4,
        by_value: true,
    };
    pub const BYTEA: Self = Self {
        oid: pg_sys::BYTEAOID,
        ..Self::TEXT
    };

    pub fn of(oid: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: catalog lookups, which raise an error for an unknown type.
        let oid = unsafe { pg_sys::getBaseType(oid) };
        // SAFETY: as above, writing to two locals.
        unsafe { pg_sys::get_typlenbyval(oid, &raw mut length, &raw mut by_value) };
        Self { oid, length, by_value }
    }

    /// With its schema, unless it is built in, so that no `search_path` can change its meaning.
    pub fn name(self) -> String {
        let flags = (pg_sys::FORMAT_TYPE_FORCE_QUALIFY | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN) as u16;
        // SAFETY: returns a terminated string.
        unsafe { text::from_c(pg_sys::format_type_extended(self.oid, -1, flags)) }
    }

    /// An array of these values of the type, if it has an array type.
    pub fn array_of(self, elements: Vec<Datum>) -> Option<Value<'static>> {
        // SAFETY: a catalog lookup.
        let oid = Some(unsafe { pg_sys::get_array_type(self.oid) }).filter(|&oid| oid != Oid::INVALID)?;
        // SAFETY: the array is of that type.
        Some(unsafe { Value::new(array(self.oid, elements), Self::of(oid)) })
    }

    pub fn is_text(self) -> bool {
        matches!(self.oid, pg_sys::TEXTOID | pg_sys::VARCHAROID)
    }

    /// Whether it is a date or a time.
    pub fn is_time(self) -> bool {
        self.has_coordinates() && !self.is_number()
    }

    /// Whether it is a date or a timestamp.
    pub fn is_moment(self) -> bool {
        self.is_time() && self.oid != pg_sys::TIMEOID
    }

    pub fn is_number(self) -> bool {
        use pg_sys::{FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
        matches!(
            self.oid,
            INT2OID | INT4OID | INT8OID | FLOAT4OID | FLOAT8OID | NUMERICOID
        )
    }

    pub fn is_integer(self) -> bool {
        matches!(self.oid, pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID)
    }

    /// Whether its values have a [`Value::coordinate`].
    pub fn has_coordinates(self) -> bool {
        self.is_number()
            || matches!(
                self.oid,
                pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::TIMEOID
            )
    }

    /// Whether it is made of no other type, as arrays, ranges and rows are.
    pub fn is_scalar(self) -> bool {
        // SAFETY: a catalog lookup.
        let kind = unsafe { pg_sys::get_typtype(self.oid) } as u8;
        matches!(kind, pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM) && self.category() != pg_sys::TYPCATEGORY_ARRAY
    }

    pub fn category(self) -> u8 {
        let (mut category, mut preferred) = (0, false);
        // SAFETY: a catalog lookup, writing to two locals.
        unsafe { pg_sys::get_type_category_preferred(self.oid, &raw mut category, &raw mut preferred) };
        category as u8
    }

    /// Reads the type's text form. Raises PostgreSQL's error if `bytes` is not one.
    pub fn input(self, bytes: &[u8]) -> Value<'static> {
        let mut function = Oid::INVALID;
        let mut parameter = Oid::INVALID;
        // SAFETY: the type's own input function gets a terminated string, and gives a value of the type.
        unsafe {
            pg_sys::getTypeInputInfo(self.oid, &raw mut function, &raw mut parameter);
            Value::new(
                pg_sys::OidInputFunctionCall(function, text::palloc_bytes(bytes), parameter, -1),
                self,
            )
        }
    }
}

/// A value that is not NULL. One that PostgreSQL allocated lasts until the current row or call ends.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub datum: Datum,
    pub kind: Type,
    _owner: std::marker::PhantomData<&'a ()>,
}

impl<'a> Value<'a> {
    /// # Safety
    /// `datum` has type `kind`, and stays valid for as long as the result is used.
    #[inline]
    pub unsafe fn new(datum: Datum, kind: Type) -> Self {
        Self {
            datum,
            kind,
            _owner: std::marker::PhantomData,
        }
    }

    pub fn bigint(number: i64) -> Self {
        Self {
            datum: Datum::from(number),
            kind: Type::BIGINT,
            _owner: std::marker::PhantomData,
        }
    }

    pub fn int(number: i32) -> Self {
        // SAFETY: an `int` is passed by value.
        unsafe { Self::new(number.into(), Type::INT) }
    }

    /// Of a value of type `oid`, or of another that is laid out so.
    pub fn oid(self) -> Oid {
        Oid::from(self.datum.value() as u32)
    }

    pub fn text(bytes: &[u8]) -> Self {
        // SAFETY: copies `bytes` into a new text value.
        unsafe {
            Self::new(
                pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32).into(),
                Type::TEXT,
            )
        }
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        let word = self.datum.value();
        match self.kind.oid {
            pg_sys::INT4OID => Some(i64::from(word as i32)),
            pg_sys::INT8OID => Some(word as i64),
            pg_sys::INT2OID => Some(i64::from(word as i16)),
            _ => None,
        }
    }

    #[inline]
    pub fn float(self) -> Option<f64> {
        match self.kind.oid {
            pg_sys::FLOAT8OID => Some(f64::from_bits(self.datum.value() as u64)),
            pg_sys::FLOAT4OID => Some(f64::from(f32::from_bits(self.datum.value() as u32))),
            _ => None,
        }
    }

    /// Where a number, or a date or time in seconds, lies on its axis. `None` for any other type, or if it is infinite.
    pub fn coordinate(self) -> Option<f64> {
        let word = self.datum.value();
        let found = match self.kind.oid {
            pg_sys::DATEOID => Some(word as i32)
                .filter(|days| days.unsigned_abs() < i32::MAX as u32)
                .map(|days| f64::from(days) * 86_400.0),
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::TIMEOID => Some(word as i64)
                .filter(|micros| micros.unsigned_abs() < i64::MAX as u64)
                .map(|micros| micros as f64 / 1e6),
            pg_sys::NUMERICOID => self.string().parse().ok(),
            _ => self.float().or_else(|| self.integer().map(|number| number as f64)),
        };
        found.filter(|coordinate| coordinate.is_finite())
    }

    /// The content of a value passed by reference, detoasted and without its header. Empty for any other.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        let pointer = self.datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: the datum points to a value laid out as its type says.
        unsafe {
            match self.kind.length {
                _ if self.kind.by_value => &[],
                -1 if pgrx::varatt_is_1b_e(pointer) || pgrx::varatt_is_4b_c(pointer) => {
                    pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(pointer))
                }
                -1 => pgrx::varlena_to_byte_slice(pointer),
                -2 => CStr::from_ptr(pointer.cast()).to_bytes(),
                length => std::slice::from_raw_parts(pointer.cast(), length as usize),
            }
        }
    }

    /// What `value::text` gives, in the database's encoding.
    pub fn text_form(self) -> Vec<u8> {
        if self.kind.is_text() {
            return self.bytes().to_vec();
        } else if let Some(number) = self.integer() {
            return number.to_string().into_bytes();
        }
        let mut function = Oid::INVALID;
        // SAFETY: the catalogs give a function that takes this type, and returns text.
        unsafe {
            let explicit = pg_sys::CoercionContext::COERCION_EXPLICIT;
            let path = pg_sys::find_coercion_pathway(pg_sys::TEXTOID, self.kind.oid, explicit, &raw mut function);
            if path == pg_sys::CoercionPathType::COERCION_PATH_FUNC && pg_sys::get_func_nargs(function) == 1 {
                return self.apply(function, Type::TEXT).bytes().to_vec();
            }
        }
        self.output()
    }

    /// What the type's output function gives, which [`Type::input`] reads. A cast to `text` may differ.
    pub fn output(self) -> Vec<u8> {
        let (mut function, mut varying) = (Oid::INVALID, false);
        // SAFETY: the catalogs give a function that takes this type, and returns a terminated string.
        unsafe {
            pg_sys::getTypeOutputInfo(self.kind.oid, &raw mut function, &raw mut varying);
            CStr::from_ptr(pg_sys::OidOutputFunctionCall(function, self.datum))
                .to_bytes()
                .to_vec()
        }
    }

    /// # Safety
    /// `function` takes one argument of this type, and returns `result`.
    pub unsafe fn apply(self, function: Oid, result: Type) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            Self::new(
                pg_sys::OidFunctionCall1Coll(function, pg_sys::DEFAULT_COLLATION_OID, self.datum),
                result,
            )
        }
    }

    pub fn string(self) -> String {
        text::from_server(&self.text_form()).into_owned()
    }

    /// The elements of an array of any shape. `None` if this is no array.
    pub fn elements(self) -> Option<Vec<Option<Value<'a>>>> {
        // SAFETY: a catalog lookup.
        let declared = Some(unsafe { pg_sys::get_element_type(self.kind.oid) }).filter(|&oid| oid != Oid::INVALID)?;
        let kind = Type::of(declared);
        let mut datums = std::ptr::null_mut();
        let mut nulls = std::ptr::null_mut();
        let mut count = 0;
        // SAFETY: the value is an array of `declared`, and PostgreSQL fills in two lists of `count` entries.
        unsafe {
            let array = pg_sys::pg_detoast_datum(self.datum.cast_mut_ptr()).cast();
            let length = kind.length.into();
            let align = alignment(declared);
            pg_sys::deconstruct_array(
                array,
                declared,
                length,
                kind.by_value,
                align,
                &raw mut datums,
                &raw mut nulls,
                &raw mut count,
            );
            Some(
                (0..count as usize)
                    .map(|k| (!*nulls.add(k)).then(|| Value::new(*datums.add(k), kind)))
                    .collect(),
            )
        }
    }
}

fn alignment(oid: Oid) -> std::ffi::c_char {
    let mut length = 0;
    let mut by_value = false;
    let mut align = 0;
    // SAFETY: a catalog lookup, writing to three locals.
    unsafe { pg_sys::get_typlenbyvalalign(oid, &raw mut length, &raw mut by_value, &raw mut align) };
    align
}

/// An array in the current memory context. Each of `elements` is a value of type `oid`.
pub fn array(oid: Oid, mut elements: Vec<Datum>) -> Datum {
    let Type { length, by_value, .. } = Type::of(oid);
    // SAFETY: the elements are of the type described.
    unsafe {
        pg_sys::construct_array(
            elements.as_mut_ptr(),
            elements.len() as i32,
            oid,
            length.into(),
            by_value,
            alignment(oid),
        )
    }
    .into()
}

pub fn jsonb(value: &serde_json::Value) -> Datum {
    Type::of(pg_sys::JSONBOID)
        .input(&text::to_server(&value.to_string()))
        .datum
}

/// A value in Rust's memory, which outlives any of PostgreSQL's contexts.
pub enum Kept {
    Word(Datum),
    /// Eight-byte words give the alignment that any type may need.
    Words(Box<[u64]>),
}

impl Kept {
    pub fn new(value: Value) -> Self {
        if value.kind.by_value {
            Self::Word(value.datum)
        } else {
            Self::from_content(value.bytes(), value.kind.length == -1)
        }
    }

    /// A `text` or `bytea` value.
    pub fn varying(content: &[u8]) -> Self {
        Self::from_content(content, true)
    }

    fn from_content(content: &[u8], has_header: bool) -> Self {
        let header = if has_header { pg_sys::VARHDRSZ } else { 0 };
        let mut words = vec![0u64; (header + content.len()) / 8 + 1].into_boxed_slice();
        bytemuck::cast_slice_mut(&mut words)[header..][..content.len()].copy_from_slice(content);
        if has_header {
            // SAFETY: the words have room for the header.
            unsafe { pgrx::set_varsize_4b(words.as_mut_ptr().cast(), (header + content.len()) as i32) };
        }
        Self::Words(words)
    }

    #[inline]
    pub fn datum(&self) -> Datum {
        match self {
            Self::Word(datum) => *datum,
            Self::Words(words) => Datum::from(words.as_ptr()),
        }
    }
}
