//! Reads settings from redis.conf and from the command line.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fs, io};

use slotwise_resp::glob;

use crate::directive::split;
use crate::kinds::{WRONG_COUNT, only};
use crate::{Change, Directive, Settings};

const MAX_INCLUDE_DEPTH: usize = 16;

/// It never quotes the line, which may hold a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct LoadError {
    place: String,
    cause: String,
}

fn error(place: impl ToString, cause: impl ToString) -> LoadError {
    LoadError { place: place.to_string(), cause: cause.to_string() }
}

#[derive(Debug)]
pub struct Loaded {
    pub settings: Settings,
    /// The absolute path of the file, for CONFIG REWRITE.
    pub file: Option<PathBuf>,
}

impl Settings {
    /// Reads `[redis.conf] [-] [--directive value ...]`, where `-` is standard input.
    pub fn from_arguments(
        arguments: impl IntoIterator<Item = String>,
    ) -> Result<Loaded, LoadError> {
        let mut arguments: Vec<String> = arguments.into_iter().collect();
        let mut loader = Loader::default();
        let mut file = None;
        if arguments.first().is_some_and(|first| !first.starts_with('-')) {
            let path = PathBuf::from(arguments.remove(0));
            loader.file(&path)?;
            file = Some(std::path::absolute(&path).map_err(|cause| error(path.display(), cause))?);
        }
        let dash = arguments.iter().position(|argument| argument == "-");
        if let Some(dash) = dash.filter(|&dash| dash == 0 || dash + 1 == arguments.len()) {
            arguments.remove(dash);
            let mut text = Vec::new();
            io::stdin().read_to_end(&mut text).map_err(|cause| error("standard input", cause))?;
            loader.text("standard input", &text)?;
        }
        loader.flags(&arguments)?;
        Ok(Loaded { settings: loader.settings, file })
    }

    /// Reads the text of a file. Errors call it `origin`.
    pub fn from_text(origin: &str, text: &[u8]) -> Result<Settings, LoadError> {
        let mut loader = Loader::default();
        loader.text(origin, text)?;
        Ok(loader.settings)
    }
}

#[derive(Default)]
struct Loader {
    settings: Settings,
    has_seen_save: bool,
    depth: usize,
}

impl Loader {
    fn file(&mut self, path: &Path) -> Result<(), LoadError> {
        let text = fs::read(path)
            .map_err(|cause| error(path.display(), format!("cannot read the file: {cause}")))?;
        self.text(&path.display().to_string(), &text)
    }

    fn text(&mut self, origin: &str, text: &[u8]) -> Result<(), LoadError> {
        if text.contains(&0) {
            return Err(error(origin, "the file is UTF-16 or binary; save it as UTF-8"));
        }
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        // With only carriage returns, a first comment would otherwise swallow the whole file.
        let ending = if text.contains(&b'\n') { b'\n' } else { b'\r' };
        for (line, number) in text.split(|&byte| byte == ending).zip(1..) {
            let line = line.trim_ascii();
            if line.starts_with(b"#") {
                continue;
            }
            let place = format!("{origin}, line {number}");
            self.directive(&place, &split(line).map_err(|cause| error(&place, cause))?)?;
        }
        Ok(())
    }

    fn flags(&mut self, mut arguments: &[String]) -> Result<(), LoadError> {
        const PLACE: &str = "the command line";
        while let Some((flag, rest)) = arguments.split_first() {
            let Some(name) = flag.strip_prefix("--") else {
                return Err(error(PLACE, format!("expected --directive, found '{flag}'")));
            };
            let is_flag = |argument: &String| argument.starts_with("--");
            // A value may start with dashes, so the first word counts as one unless it names a
            // directive.
            let starts_with_value = rest.first().is_some_and(|first| {
                !name.contains([' ', '='])
                    && is_flag(first)
                    && Directive::find(&first[2..]).is_err()
            });
            let skipped = usize::from(starts_with_value);
            let count = skipped + rest[skipped..].iter().take_while(|word| !is_flag(word)).count();
            let mut words = match name.split_once('=') {
                Some((name, value)) if !name.contains(' ') => vec![name.into(), value.into()],
                _ => split(name.as_bytes()).map_err(|cause| error(PLACE, cause))?,
            };
            words.extend_from_slice(&rest[..count]);
            self.directive(PLACE, &words)?;
            arguments = &rest[count..];
        }
        Ok(())
    }

    fn directive(&mut self, place: &str, words: &[String]) -> Result<(), LoadError> {
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        if name.eq_ignore_ascii_case("include") {
            let path = only(values).map_err(|cause| error(place, format!("'include': {cause}")))?;
            return self.include(place, Path::new(path));
        }
        let directive = Directive::find(name).map_err(|problem| error(place, problem))?;
        let is_save = directive.name() == "save";
        let earlier_points = self.settings.save.clone();
        let outcome = match values {
            [] if !is_save => Err(WRONG_COUNT.into()),
            // As in `--user "alice on"`.
            [value] if directive.change == Change::Repeated && value.contains(' ') => {
                directive.set_text(&mut self.settings, value)
            }
            _ => (directive.read)(&mut self.settings, values),
        };
        outcome.map_err(|mut cause| {
            if values.iter().skip(1).any(|word| word.starts_with('#')) {
                cause += " (a comment needs a line of its own)";
            }
            error(place, directive.invalid(cause))
        })?;

        // The first `save` replaces the default, later ones add to it, and an empty one clears it.
        if is_save
            && std::mem::replace(&mut self.has_seen_save, true)
            && !self.settings.save.is_empty()
        {
            self.settings.save.splice(..0, earlier_points);
        }
        Ok(())
    }

    fn include(&mut self, place: &str, path: &Path) -> Result<(), LoadError> {
        if self.depth == MAX_INCLUDE_DEPTH {
            return Err(error(place, "the files include each other"));
        }
        self.depth += 1;
        for path in expand(path) {
            if !path.exists() {
                return Err(error(
                    place,
                    format!("'include': there is no file {}", path.display()),
                ));
            }
            self.file(&path)?;
        }
        self.depth -= 1;
        Ok(())
    }
}

/// The files that match a path whose last part may be a pattern, in order of name.
fn expand(path: &Path) -> Vec<PathBuf> {
    let pattern = path.file_name().unwrap_or_default().as_encoded_bytes();
    if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
        return vec![path.into()];
    }
    let entries = fs::read_dir(Path::new(".").join(path.with_file_name(""))).into_iter().flatten();
    let mut paths: Vec<PathBuf> = entries
        .flatten()
        .map(|entry| entry.file_name())
        .filter(|name| !name.as_encoded_bytes().starts_with(b"."))
        .filter(|name| glob::matches(pattern, name.as_encoded_bytes()))
        .map(|name| path.with_file_name(name))
        .collect();
    paths.sort();
    paths
}
