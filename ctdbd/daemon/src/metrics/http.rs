//! Speaks as much HTTP as a scraper needs: one request for one page on each connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// The longest request, in bytes and in header lines.
const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// How long the whole request may take to arrive, and again the whole answer to leave.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(2);

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const OLDER_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A status line, and the reason for it.
type Refusal = (&'static str, &'static str);

/// Answers one request. `page` makes the metrics, unless the daemon is stuck.
pub fn serve(stream: TcpStream, page: impl FnOnce() -> Option<String>) {
    const STUCK: Refusal = ("503 Service Unavailable", "the daemon's event loop does not answer");
    let answer =
        read_request(Timed::new(&stream)).and_then(|kind| Ok((kind, page().ok_or(STUCK)?)));
    let (status, kind, body) = match answer {
        Ok((OLDER_FORMAT, page)) => ("200 OK", OLDER_FORMAT, in_older_format(&page)),
        Ok((kind, page)) => ("200 OK", kind, page),
        Err((status, why)) => (status, "text/plain", format!("{why}\n")),
    };
    let length = body.len();
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\
         Allow: GET\r\nConnection: close\r\n\r\n{body}"
    );
    if let Err(error) = Timed::new(&stream).write_all(response.as_bytes()) {
        tracing::debug!("cannot answer a scrape: {error}");
    }
}

/// Turns OpenMetrics into Prometheus's older format, where a counter's own name ends in `_total`.
fn in_older_format(page: &str) -> String {
    let counters =
        page.lines().filter_map(|it| it.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters.fold(page.replace("# EOF\n", ""), |page, name| {
        page.replace(&format!(" {name} "), &format!(" {name}_total "))
    })
}

/// The older format is for a client that asks for plain text, and not for OpenMetrics.
fn content_type(headers: &[httparse::Header<'_>]) -> &'static str {
    let accepts = |kind| {
        let mut accepts = headers.iter().filter(|it| it.name.eq_ignore_ascii_case("accept"));
        accepts.any(|it| String::from_utf8_lossy(it.value).contains(kind))
    };
    if accepts("text/plain") && !accepts("openmetrics") { OLDER_FORMAT } else { OPEN_METRICS }
}

/// Returns the content type for the answer.
fn read_request(mut stream: Timed<'_>) -> Result<&'static str, Refusal> {
    let (mut bytes, mut length) = ([0; MAX_REQUEST], 0);
    while length < MAX_REQUEST {
        match stream.read(&mut bytes[length..]) {
            Ok(count @ 1..) => length += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            _ => return Err(("408 Request Timeout", "the request did not arrive whole in time")),
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                return match (request.method, request.path.and_then(|it| it.split('?').next())) {
                    (Some("GET"), Some("/metrics")) => Ok(content_type(request.headers)),
                    (Some("GET"), _) => Err(("404 Not Found", "the only page is /metrics")),
                    _ => Err(("405 Method Not Allowed", "the only method is GET")),
                };
            }
            Err(httparse::Error::TooManyHeaders) => break,
            Err(_) => return Err(("400 Bad Request", "this port speaks plain HTTP/1")),
        }
    }
    Err(("431 Request Header Fields Too Large", "the request is too long"))
}

/// A stream with one deadline for all calls, so that a slow peer cannot keep a thread for long.
struct Timed<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl<'a> Timed<'a> {
    fn new(stream: &'a TcpStream) -> Self {
        Self { stream, deadline: Instant::now() + TRANSFER_TIMEOUT }
    }

    fn left(&self) -> io::Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut.into())
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(self.left()?))?;
        self.stream.read(bytes)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(self.left()?))?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
