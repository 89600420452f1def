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
        tokio::select! {
            Some(_) = open.join_next() => {}
            accepted = listener.accept(), if open.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => drop(open.spawn(timeout(REQUEST_TIMEOUT, answer(stream, collector.clone())))),
                // Out of descriptors, most likely, which passes.
                Err(_) => sleep(Duration::from_millis(100)).await,
            },
        }
    }
}

async fn answer(mut stream: TcpStream, collector: Arc<Collector>) -> io::Result<()> {
    let (method, target) = read_request(&mut stream).await?.unwrap_or_default();
    let served = |outcome: space::Result<String>| match outcome {
        Ok(body) => ("200 OK", body),
        Err(error) => {
            tracing::warn!(%error, "the server is not healthy");
            (
                "503 Service Unavailable",
                "unhealthy; the log says why\n".to_owned(),
            )
        }
    };

    let (status, body) = match (method.as_str(), target.split('?').next()) {
        ("GET" | "HEAD", Some("/metrics")) => served(collector.metrics().await),
        ("GET" | "HEAD", Some("/health")) => {
            served(collector.health().await.map(|()| "ok\n".to_owned()))
        }
        ("GET" | "HEAD", _) => (
            "404 Not Found",
            "there are /metrics and /health\n".to_owned(),
        ),
        ("", _) => ("400 Bad Request", String::new()),
        _ => ("405 Method Not Allowed", String::new()),
    };

    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    stream.write_all(response.as_bytes()).await?;

    stream.shutdown().await
}

/// The method and the target. None if it is not HTTP, or is too long.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut head = Vec::new();
    let mut stream = stream.take(MAX_HEAD_BYTES as u64);
    while stream.read_buf(&mut head).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head) {
            Ok(httparse::Status::Partial) => {}
            Ok(_) => {
                return Ok(request
                    .method
                    .map(str::to_owned)
                    .zip(request.path.map(str::to_owned)));
            }
            Err(_) => break,
        }
    }

    Ok(None)
}
