//! Serves `/metrics` and `/health`: one GET on each connection.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::metrics::Collector;

const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD_BYTES: usize = 8192;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn serve(listener: TcpListener, collector: Collector) -> space::Error {
    let collector = Arc::new(collector);
    let mut open = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            Some(_) = open.join_next() => continue,
            accepted = listener.accept(), if open.len() < MAX_CONNECTIONS => accepted,
        };

        match accepted {
            Ok((stream, _)) => {
                open.spawn(timeout(REQUEST_TIMEOUT, answer(stream, collector.clone())));
            }
            // Most likely we are out of file descriptors for the moment.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn answer(mut stream: TcpStream, collector: Arc<Collector>) -> io::Result<()> {
    let (method, target) = read_request(&mut stream).await?.unwrap_or_default();
    let (status, body) = route(&collector, &method, &target).await;

    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    stream.write_all(response.as_bytes()).await?;

    stream.shutdown().await
}

/// The status and the body of the response. An empty method stands for a request that is not HTTP.
async fn route(collector: &Collector, method: &str, target: &str) -> (&'static str, String) {
    match method {
        "GET" | "HEAD" => {}
        "" => return ("400 Bad Request", String::new()),
        _ => return ("405 Method Not Allowed", String::new()),
    }

    let outcome = match target.split('?').next() {
        Some("/metrics") => collector.metrics().await,
        Some("/health") => collector.health().await.map(|()| "ok\n".to_owned()),
        _ => {
            return (
                "404 Not Found",
                "there are /metrics and /health\n".to_owned(),
            );
        }
    };

    match outcome {
        Ok(body) => ("200 OK", body),
        Err(error) => {
            tracing::warn!(%error, "the server is not healthy");
            (
                "503 Service Unavailable",
                "unhealthy; the log says why\n".to_owned(),
            )
        }
    }
}

/// Reads a request's method and target. `None` if it is not HTTP, or is too long.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut head = Vec::new();
    let mut stream = stream.take(MAX_HEAD_BYTES as u64);
    while stream.read_buf(&mut head).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head) {
            Ok(httparse::Status::Partial) => {}
            Ok(_) => {
                let method = request.method.map(str::to_owned);
                let target = request.path.map(str::to_owned);
                return Ok(method.zip(target));
            }
            Err(_) => break,
        }
    }

    Ok(None)
}
