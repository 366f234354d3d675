//! How single values are read from text and shown again.

use std::fmt::Display;

/// The syntax of a directive whose value is a `T`. Errors are worded as Redis words them.
pub(crate) trait Kind<T> {
    /// Whether the value is several words, so that CONFIG SET has to split its argument.
    const SPLIT: bool = false;

    fn read(&self, words: &[&str], value: &mut T) -> Result<(), String>;
    /// The value as CONFIG GET gives it.
    fn show(&self, value: &T) -> String;
    fn syntax(&self) -> String;

    /// The arguments of each line that states the value in a file.
    fn lines(&self, value: &T) -> Vec<Vec<String>> {
        let text = self.show(value);
        if Self::SPLIT {
            vec![text.split(' ').map(String::from).collect()]
        } else {
            vec![vec![text]]
        }
    }
}

pub(crate) const WRONG_COUNT: &str = "wrong number of arguments";

pub(crate) fn only<'a>(words: &[&'a str]) -> Result<&'a str, String> {
    if let [word] = words { Ok(word) } else { Err(WRONG_COUNT.into()) }
}

/// Reads a size such as `100mb`. As in Redis, `k` is 1,000 and `kb` is 1,024.
pub fn parse_memory(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let factor: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(factor)
}

fn within<T: TryFrom<i64>>(number: i128, min: i64, max: i64) -> Result<T, String> {
    let number = i64::try_from(number).ok().filter(|number| (min..=max).contains(number));
    number
        .and_then(|number| T::try_from(number).ok())
        .ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

pub(crate) struct YesNo;

impl Kind<bool> for YesNo {
    fn read(&self, words: &[&str], value: &mut bool) -> Result<(), String> {
        *value = match only(words)?.to_ascii_lowercase().as_str() {
            "yes" => true,
            "no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }

    fn syntax(&self) -> String {
        "yes, no".into()
    }
}

/// An integer between two inclusive bounds.
pub(crate) struct Int(pub i64, pub i64);

pub(crate) const COUNT: Int = Int(0, i32::MAX as i64);
pub(crate) const POSITIVE: Int = Int(1, i32::MAX as i64);
pub(crate) const LONG: Int = Int(0, i64::MAX);
pub(crate) const PORT: Int = Int(0, 65535);

impl<T: TryFrom<i64> + Display> Kind<T> for Int {
    fn read(&self, words: &[&str], value: &mut T) -> Result<(), String> {
        let number: i64 =
            only(words)?.parse().map_err(|_| "argument couldn't be parsed into an integer")?;
        *value = within(number.into(), self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }

    fn syntax(&self) -> String {
        if self.1 >= i32::MAX.into() {
            format!("{} or more", self.0)
        } else {
            format!("{} to {}", self.0, self.1)
        }
    }
}

/// A number of bytes with a lower bound.
pub(crate) struct Size(pub i64);

impl<T: TryFrom<i64> + Display> Kind<T> for Size {
    fn read(&self, words: &[&str], value: &mut T) -> Result<(), String> {
        let bytes = parse_memory(only(words)?).ok_or("argument must be a memory value")?;
        *value = within(bytes.into(), self.0, i64::MAX)?;
        Ok(())
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }

    fn syntax(&self) -> String {
        "size".into()
    }
}

/// Any number of the names, in any case, with the separator between them.
pub(crate) struct SomeOf(&'static [&'static str], &'static str);

pub(crate) const TLS_PROTOCOLS: SomeOf = SomeOf(&["TLSv1.2", "TLSv1.3"], " ");
pub(crate) const TLS_SUITES: SomeOf = SomeOf(
    &["TLS_AES_256_GCM_SHA384", "TLS_AES_128_GCM_SHA256", "TLS_CHACHA20_POLY1305_SHA256"],
    ":",
);

impl Kind<String> for SomeOf {
    fn read(&self, words: &[&str], value: &mut String) -> Result<(), String> {
        let SomeOf(names, separator) = *self;
        let given = words.iter().flat_map(|word| word.split(separator));
        let spelt = given.filter(|word| !word.is_empty()).map(|word| {
            let name = names.iter().copied().find(|name| name.eq_ignore_ascii_case(word));
            name.ok_or_else(|| format!("this server has only {}", names.join(", ")))
        });
        *value = spelt.collect::<Result<Vec<_>, _>>()?.join(separator);
        Ok(())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }

    fn syntax(&self) -> String {
        format!("any of `{}`", self.0.join(self.1))
    }
}

pub(crate) struct Permissions;

impl Kind<u32> for Permissions {
    fn read(&self, words: &[&str], value: &mut u32) -> Result<(), String> {
        let mode = u32::from_str_radix(only(words)?, 8).ok().filter(|&mode| mode <= 0o777);
        *value = mode.ok_or("argument must be an octal number between 0 and 777 inclusive")?;
        Ok(())
    }

    fn show(&self, value: &u32) -> String {
        format!("{value:o}")
    }

    fn syntax(&self) -> String {
        "octal mode".into()
    }
}

pub(crate) enum Text {
    Any,
    FileName,
    Hostname,
    /// Something that goes into nodes.conf or an INFO line, whose syntax it must not break.
    Label,
}

impl Kind<String> for Text {
    fn read(&self, words: &[&str], value: &mut String) -> Result<(), String> {
        let text = only(words)?;
        let made_of = |extra: &str| {
            text.chars().all(|letter| letter.is_ascii_alphanumeric() || extra.contains(letter))
        };
        match self {
            Text::FileName if text.is_empty() => Err("the name can't be empty"),
            Text::FileName if text.contains(['/', '\\']) => Err("can't be a path, just a filename"),
            Text::Hostname | Text::Label if text.len() >= 256 => {
                Err("Hostnames and names must be less than 256 characters")
            }
            Text::Hostname if !made_of("-.") => {
                Err("Hostnames may only contain alphanumeric characters, hyphens or dots")
            }
            Text::Label if !made_of("-._:/%@") => {
                Err("argument may only contain alphanumeric characters and any of -._:/%@")
            }
            _ => Ok(()),
        }?;
        text.clone_into(value);
        Ok(())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }

    fn syntax(&self) -> String {
        match self {
            Text::Any => "text",
            Text::FileName => "file name",
            Text::Hostname => "host name",
            Text::Label => "one word",
        }
        .into()
    }
}
