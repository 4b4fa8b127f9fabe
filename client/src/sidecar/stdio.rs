//! MCP's stdio transport on one side, and Streamable HTTP through a gateway on the other.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderValue, Method, Response, StatusCode, Uri};
use hyper::body::Incoming;
use scopegate_protocol::text;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tokio_util::{
    codec::{FramedRead, LinesCodec},
    task::AbortOnDropHandle,
};

use crate::{
    Agent, Error,
    mcp::{MAX_MESSAGE_BYTES, Messages, Session},
};

const MAX_IN_FLIGHT: usize = 256;
const RECONNECT_AFTER: Duration = Duration::from_secs(1);
/// How often a response's stream is resumed without bringing anything new.
const MAX_RESUMPTIONS: usize = 5;
/// How long running requests have to finish once the input has ended.
const LAST_CALL: Duration = Duration::from_secs(30);

/// Relays the lines of `input` to the MCP endpoint at `url` as `agent`, and the server's messages
/// to `output`, until `input` ends.
pub async fn serve_stdio(
    agent: Agent,
    url: Uri,
    input: impl AsyncRead + Unpin,
    mut output: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let (lines, mut unwritten) = mpsc::channel::<Vec<u8>>(16);
    let bridge =
        Bridge { agent, url, lines, session: Mutex::default(), greeting: Default::default() };
    let write = async {
        while let Some(mut line) = unwritten.recv().await {
            // In JSON a line end can only be spacing.
            line.retain(|byte| !matches!(byte, b'\r' | b'\n'));
            line.push(b'\n');
            output.write_all(&line).await?;
            output.flush().await?;
        }
        Ok(())
    };
    tokio::try_join!(Arc::new(bridge).run(input), write).map(drop)
}

struct Bridge {
    agent: Agent,
    url: Uri,
    lines: mpsc::Sender<Vec<u8>>,
    session: Mutex<Session>,
    /// The client's `initialize`, kept because a client of a command never sends another.
    greeting: tokio::sync::Mutex<Option<Value>>,
}

impl Bridge {
    async fn run(self: Arc<Self>, input: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut input = FramedRead::new(input, LinesCodec::new_with_max_length(MAX_MESSAGE_BYTES));
        let mut running = JoinSet::new();
        let mut by_id = HashMap::<String, AbortHandle>::new();
        let mut listening = None;
        while let Some(line) = input.next().await.transpose().map_err(io::Error::other)? {
            let message: Value = match serde_json::from_str(&line) {
                Ok(message) => message,
                Err(_) if line.trim().is_empty() => continue,
                Err(error) => {
                    let why = format!("the line is not JSON: {error}");
                    self.fail(&Value::Null, json!({ "code": -32700, "message": why })).await;
                    continue;
                }
            };
            while running.try_join_next().is_some() {}
            by_id.retain(|_, request| !request.is_finished());
            let method = message["method"].as_str().unwrap_or_default().to_owned();
            if method == "initialize" {
                *self.greeting.lock().await = Some(message.clone());
                *self.session() = Session::default();
            }
            // Without a session, closing a request's stream is what cancels it.
            if method == "notifications/cancelled" {
                if let Some(request) = by_id.remove(&message["params"]["requestId"].to_string()) {
                    request.abort();
                }
                if self.greeting.lock().await.is_none() {
                    continue;
                }
            }
            match message.get("id").filter(|_| !matches!(&*method, "" | "initialize")) {
                Some(id) if running.len() >= MAX_IN_FLIGHT => {
                    let why = format!("{MAX_IN_FLIGHT} requests are already running");
                    self.fail(id, json!({ "code": 429, "message": why })).await;
                }
                Some(id) => {
                    let request = running.spawn(self.clone().relay(message.clone(), line.into()));
                    by_id.insert(id.to_string(), request);
                }
                // What follows may depend on it.
                None => self.clone().relay(message, line.into()).await,
            }
            if method == "notifications/initialized" {
                listening = Some(AbortOnDropHandle::new(tokio::spawn(self.clone().listen())));
            }
        }
        let _ = timeout(LAST_CALL, running.join_all()).await;
        drop(listening);
        if self.session().id.is_some() {
            let farewell = self.session().request(Method::DELETE, &self.url);
            let _ = timeout(RECONNECT_AFTER, self.agent.send(farewell)).await;
        }
        Ok(())
    }

    /// Every request gets a response, if only an error of ours.
    async fn relay(self: Arc<Self>, message: Value, bytes: Bytes) {
        let id = message.get("id").filter(|_| message.get("method").is_some());
        let error = match self.exchange(&message, bytes, id).await {
            Ok(None) => return,
            Ok(Some(error)) => error,
            Err(error) => json!({ "code": 502, "message": text::with_causes(&error) }),
        };
        tracing::warn!("a message failed: {}", text::printable(&text::excerpt(&error.to_string())));
        if let Some(id) = id {
            self.fail(id, error).await;
        }
    }

    /// Returns the error to answer with, if the server's own response has not been passed on.
    async fn exchange(
        &self,
        message: &Value,
        bytes: Bytes,
        id: Option<&Value>,
    ) -> Result<Option<Value>, Error> {
        let session_id = self.session().id.clone();
        let mut posted = accepted(self.post(message, bytes.clone()).await?).await?;
        if session_id.is_some() && posted.as_ref().is_err_and(Refusal::is_of_the_session) {
            self.start_again(session_id).await?;
            posted = accepted(self.post(message, bytes).await?).await?;
        }
        let mut messages = match posted {
            Ok(messages) => messages,
            Err(refusal) => return Ok(Some(refusal.error)),
        };
        let Some(id) = id else {
            return Ok(None);
        };

        let mut resumptions = 0;
        let mut resume_from = None;
        loop {
            while let Ok(Some(bytes)) = messages.next().await {
                let reply: Value = serde_json::from_slice(&bytes).map_err(Error::bad_reply)?;
                let is_response = reply.get("method").is_none() && reply["id"] == *id;
                if is_response {
                    self.session().note(&message["method"], &reply["result"], &messages.headers);
                }
                let _ = self.lines.send(bytes).await;
                if is_response {
                    return Ok(None);
                }
            }
            resumptions = if messages.last_event_id.is_some() { 0 } else { resumptions + 1 };
            resume_from = messages.last_event_id.or(resume_from);
            if resume_from.is_none() || resumptions > MAX_RESUMPTIONS {
                return Err(Error::bad_reply("it ended before the response"));
            }
            sleep(RECONNECT_AFTER).await;
            messages = match accepted(self.open_stream(&resume_from).await?).await? {
                Ok(messages) => messages,
                Err(refusal) => return Ok(Some(refusal.error)),
            };
        }
    }

    /// Replaces the session `lost`, unless another request already has.
    async fn start_again(&self, lost: Option<HeaderValue>) -> Result<(), Error> {
        let greeting = self.greeting.lock().await;
        let Some(greeting) = greeting.as_ref().filter(|_| self.session().id == lost) else {
            return Ok(());
        };
        let hello = Session::default().post(&self.url, greeting, greeting.to_string().into());
        let mut messages = Messages::of(self.agent.send(hello).await?);
        let reply: Value = serde_json::from_slice(&messages.next().await?.unwrap_or_default())
            .map_err(Error::bad_reply)?;
        self.session().note(&greeting["method"], &reply["result"], &messages.headers);
        let done = json!({ "jsonrpc": "2.0", "method": "notifications/initialized" });
        self.post(&done, done.to_string().into()).await.map(drop)
    }

    /// Passes on what the server sends of its own accord, if it offers a stream for that.
    async fn listen(self: Arc<Self>) {
        let mut resume_from = None;
        let mut pause = RECONNECT_AFTER;
        loop {
            match self.open_stream(&resume_from).await {
                Ok(response) if response.status().is_success() => {
                    let mut messages = Messages::of(response);
                    while let Ok(Some(bytes)) = messages.next().await {
                        let _ = self.lines.send(bytes).await;
                    }
                    resume_from = messages.last_event_id.or(resume_from);
                    pause = RECONNECT_AFTER;
                }
                Ok(response) if response.status() == StatusCode::METHOD_NOT_ALLOWED => return,
                failed => {
                    if failed.is_ok() {
                        resume_from = None;
                    }
                    pause = (pause * 2).min(LAST_CALL);
                }
            }
            sleep(pause).await;
        }
    }

    async fn post(&self, message: &Value, bytes: Bytes) -> Result<Response<Incoming>, Error> {
        let request = self.session().post(&self.url, message, bytes);
        self.agent.send(request).await
    }

    async fn open_stream(
        &self,
        resume_from: &Option<HeaderValue>,
    ) -> Result<Response<Incoming>, Error> {
        let mut request = self.session().request(Method::GET, &self.url);
        if let Some(id) = resume_from {
            request.headers_mut().insert("last-event-id", id.clone());
        }
        self.agent.send(request).await
    }

    async fn fail(&self, id: &Value, error: Value) {
        // If the output has gone, so has whoever asked.
        let _ = self
            .lines
            .send(json!({ "jsonrpc": "2.0", "id": id, "error": error }).to_string().into())
            .await;
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A status other than success, with a JSON-RPC error that says why.
struct Refusal {
    status: StatusCode,
    error: Value,
}

impl Refusal {
    /// The specification asks for a 404, and many servers send a 400 that says so.
    fn is_of_the_session(&self) -> bool {
        let says_so =
            self.error["message"].as_str().is_some_and(|it| it.to_lowercase().contains("session"));
        self.status == StatusCode::NOT_FOUND || (self.status == StatusCode::BAD_REQUEST && says_so)
    }
}

async fn accepted(response: Response<Incoming>) -> Result<Result<Messages, Refusal>, Error> {
    let status = response.status();
    let mut messages = Messages::of(response);
    if status.is_success() {
        return Ok(Ok(messages));
    }
    let said: Value =
        serde_json::from_slice(&messages.next().await?.unwrap_or_default()).unwrap_or_default();
    let why = said["error"]["message"]
        .as_str()
        .map_or_else(|| format!("the answer was {status}"), String::from);
    let error = if said["error"]["code"].is_i64() {
        said["error"].clone()
    } else {
        json!({ "code": status.as_u16(), "message": why })
    };
    Ok(Err(Refusal { status, error }))
}
