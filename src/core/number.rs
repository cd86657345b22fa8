//! Numbers as a CSV staging table holds them. A form that could mean two things is refused, never guessed.

/// Why some text is no number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unreadable {
    /// A decimal comma, or a comma, space or apostrophe between groups of digits.
    Separator,
    OutOfRange,
    NotANumber,
}

const MISSING: [&str; 7] = ["", "na", "n/a", "#n/a", "null", "none", "\\n"];

/// The number in `text`, or NaN for a missing cell. Infinity is passed on, for the caller to refuse.
pub fn parse(text: &str) -> Result<f64, Unreadable> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    if let Some(unsigned) = text
        .strip_prefix('\u{2212}')
        .filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit() || c == '.'))
    {
        return parse(unsigned).map(|number| -number);
    }
    let is_separator = |c: char| matches!(c, ',' | '\'' | '\u{2019}') || c.is_whitespace();
    let has_digit = |text: &str, least: char| text.contains(|c| (least..='9').contains(&c));
    match text.parse::<f64>() {
        Ok(number) if number.is_infinite() && has_digit(text, '0') => Err(Unreadable::OutOfRange),
        Ok(0.0)
            if text
                .split(['e', 'E'])
                .next()
                .is_some_and(|digits| has_digit(digits, '1')) =>
        {
            Err(Unreadable::OutOfRange)
        }
        Ok(number) => Ok(number),
        Err(_) if MISSING.iter().any(|word| text.eq_ignore_ascii_case(word)) => Ok(f64::NAN),
        Err(_) if has_digit(text, '0') && text.replace(is_separator, "").parse::<f64>().is_ok() => {
            Err(Unreadable::Separator)
        }
        Err(_) => Err(Unreadable::NotANumber),
    }
}

/// Whether `value` is NaN, or one of the codes for "missing". A code such as -99.9 may have been rounded to a `real`.
#[inline]
pub fn is_missing(value: f64, codes: &[f64]) -> bool {
    value.is_nan()
        || codes
            .iter()
            .any(|&code| code == value || f64::from(code as f32) == value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_is_plain() {
        for (text, number) in [
            (" 3.5 ", 3.5),
            ("+4", 4.0),
            ("-1E-2", -0.01),
            ("\u{2212}2", -2.0),
            (".5\u{a0}", 0.5),
            ("0e9", 0.0),
        ] {
            assert_eq!(parse(text), Ok(number), "{text}");
        }
        for text in ["", "  ", "NA", "n/a", "NULL", "NaN", "#N/A"] {
            assert!(parse(text).unwrap().is_nan(), "{text}");
        }
    }

    #[test]
    fn refuses_what_is_not() {
        for text in ["3,5", "1,234.5", "1 234", "1'234", "1.234,5"] {
            assert_eq!(parse(text), Err(Unreadable::Separator), "{text}");
        }
        for text in ["1e999", "1e-999"] {
            assert_eq!(parse(text), Err(Unreadable::OutOfRange), "{text}");
        }
        for text in ["five", "4 stars", "5%", "--1", "\u{2212}-1", "0x10"] {
            assert_eq!(parse(text), Err(Unreadable::NotANumber), "{text}");
        }
    }
}
