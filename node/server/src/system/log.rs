//! The log: plain or JSON, to standard output or a file, at a level that can change.

use std::fs::OpenOptions;
use std::io;

use slotwise_settings::{LogFormat, LogLevel, Settings};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

/// The default leaves the log to whoever runs the node.
#[derive(Default)]
pub struct Log(Option<reload::Handle<LevelFilter, Registry>>);

impl Log {
    pub fn start(settings: &Settings) -> Result<Log, String> {
        let path = settings.logfile.clone();
        let writer = if path.is_empty() {
            BoxMakeWriter::new(io::stdout)
        } else {
            // Opening the file for each line lets it be rotated.
            let open = move || OpenOptions::new().create(true).append(true).open(&path);
            open().map_err(|error| {
                format!("cannot open the logfile {}: {error}", settings.logfile)
            })?;
            BoxMakeWriter::new(move || {
                open().map_or_else(
                    |_| Box::new(io::stderr()) as Box<dyn io::Write>,
                    |file| Box::new(file),
                )
            })
        };
        let lines = fmt::layer().with_target(false).log_internal_errors(false).with_writer(writer);
        let lines = if settings.log_format == LogFormat::Json {
            lines.json().flatten_event(true).boxed()
        } else {
            lines.boxed()
        };
        let (level, handle) = reload::Layer::new(filter(settings.loglevel));
        tracing_subscriber::registry().with(level).with(lines).init();
        Ok(Log(Some(handle)))
    }

    pub fn set_level(&self, level: LogLevel) {
        if let Some(handle) = &self.0 {
            handle.reload(filter(level)).expect("the subscriber is global");
        }
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}
