//! Standard error. Once logging has started, nothing that is written here can block.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::*};

use crate::log_queue::LogQueue;

static QUEUE: OnceLock<LogQueue> = OnceLock::new();

pub(super) fn start(level: LevelFilter, is_json: bool) -> io::Result<()> {
    let started = LogQueue::start("log", io::stderr())?;
    let queue = QUEUE.get_or_init(|| started);
    let layer = fmt::layer().with_writer(move || queue).with_target(false);
    let layer = if is_json {
        layer.json().flatten_event(true).boxed()
    } else {
        layer.with_ansi(io::stderr().is_terminal()).boxed()
    };
    let ours = Targets::new().with_target("fareway", level);
    tracing_subscriber::registry().with(layer).with(ours).init();
    std::panic::set_hook(Box::new(|panic| {
        print_error(&format!("{panic}\n{}", std::backtrace::Backtrace::capture()));
        // A panic on any other thread ends only a request or a task.
        if std::thread::current().name() == Some("main") {
            flush();
        }
    }));
    Ok(())
}

/// Writes a line to standard error, after those that have been logged.
pub fn print_error(line: &str) {
    match QUEUE.get() {
        Some(queue) => queue.push(format!("{line}\n").as_bytes()),
        None => eprintln!("{line}"),
    }
}

pub(super) fn flush() {
    QUEUE.get().inspect(|queue| queue.flush());
}
