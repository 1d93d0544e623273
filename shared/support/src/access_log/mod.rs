//! One line for each request or tunnel, written when that has ended.

mod followed;
pub mod ids;
mod line;

use std::fs::{File, OpenOptions};
use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwapOption;
use http::{Request, Response};
use hyper::body::Body as _;
use parking_lot::Mutex;

use self::followed::Followed;
use self::line::Line;
use crate::log_queue::LogQueue;
use fareway_formats::wire::PROXY_STATUS;
use fareway_proxy::{Body, Error, Notes, Story, grpc, millis};

const NAME: &str = "access log";

/// How lines are written.
#[derive(Clone, Copy)]
pub enum Format {
    /// Fixed columns, and then `key=value` for what there is.
    Text,
    /// One object.
    Json,
}

/// The values of `--access-log-format`.
pub const FORMATS: &[(&str, Format)] = &[("text", Format::Text), ("json", Format::Json)];

/// It is off until it is opened.
#[derive(Default)]
pub struct AccessLog(ArcSwapOption<(LogQueue, Format)>);

impl AccessLog {
    /// Appends to `path` from now on; `-` is standard output, and `None` turns the log off.
    pub fn open(&self, path: Option<&Path>, format: Format) -> io::Result<()> {
        let start = |path: &Path| match path.ends_with("-") {
            true => LogQueue::start(NAME, io::stdout()),
            false => LogQueue::start(NAME, append_to(path)?),
        };
        self.0.store(path.map(start).transpose()?.map(|queue| Arc::new((queue, format))));
        Ok(())
    }

    /// Waits a moment for the lines so far to be written.
    pub fn flush(&self) {
        self.0.load().iter().for_each(|open| open.0.flush());
    }

    /// If the log is on, begins the request's line and gives the request its [`Notes`].
    pub fn begin<B>(self: &Arc<Self>, request: &mut Request<B>, client: IpAddr) -> Option<Entry> {
        self.0.load().as_ref()?;
        let (site, replica, attempts, bytes, error) = Default::default();
        let request_id = ids::request_id(request.headers());
        let started = Instant::now();
        let story = Story { started, site, replica, request_id, attempts, bytes, error };
        let story = Arc::new(Mutex::new(story));
        request.extensions_mut().insert(Notes::from(&story));
        Some(Entry { log: Some(self.clone()), line: Box::new(Line::new(request, client)), story })
    }
}

/// A line that is written when this is dropped, as it is if the client leaves.
pub struct Entry {
    log: Option<Arc<AccessLog>>,
    line: Box<Line>,
    story: Arc<Mutex<Story>>,
}

impl Entry {
    /// The way to add to it.
    pub fn notes(&self) -> Notes {
        Notes::from(&self.story)
    }

    /// Takes the head of the response.
    pub fn on_head(&mut self, response: &Response<Body>) {
        let mut story = self.story.lock();
        self.line.status = Some(response.status().as_u16());
        self.line.head_ms = Some(millis(story.started.elapsed()));
        self.line.grpc_status = grpc::Code::read(response.headers()).map(grpc::Code::name);
        let relayed = || response.headers().get(PROXY_STATUS)?.to_str().ok().map(String::from);
        let own = response.extensions().get::<Error>().map(ToString::to_string);
        story.error = own.or_else(relayed).filter(|_| response.status().as_u16() >= 400);
    }

    /// Takes the head, and has the line written at the end of the body.
    pub fn follow(mut self, response: &mut Response<Body>) {
        self.on_head(response);
        if !response.body().is_end_stream() && self.line.method != "HEAD" {
            let body = std::mem::take(response.body_mut());
            *response.body_mut() = Body::new(Followed::new(body, self));
        }
    }

    /// Writes no line after all.
    pub fn discard(mut self) {
        self.log = None;
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Some(open) = self.log.as_ref().and_then(|log| log.0.load_full()) {
            open.0.push(self.line.finish(&self.story.lock(), open.1).as_bytes());
        }
    }
}

/// A named pipe is opened for reading too, since opening it would otherwise wait for a reader.
fn append_to(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    {
        use std::os::unix::fs::FileTypeExt;
        options.read(path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo()));
    }
    options.append(true).create(true).open(path)
}
