//! The server behind every proxy. It does as little as it can, to leave its core to the generator.

use std::net::Ipv4Addr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

pub(crate) const BODY: &[u8] = &[b'x'; 100];

/// Returns its port.
pub(crate) async fn start() -> u16 {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_nodelay(true).unwrap();
    socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let listener = socket.listen(4096).unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            tokio::spawn(serve(tcp));
        }
    });
    port
}

async fn serve(mut tcp: TcpStream) -> std::io::Result<()> {
    let head = format!(
        "HTTP/1.1 200 OK\r\ncontent-type: text/plain\r\ncontent-length: {}\r\n\r\n",
        BODY.len()
    );
    let response = [head.as_bytes(), BODY].concat();
    let mut request = Vec::with_capacity(4096);
    while tcp.read_buf(&mut request).await? > 0 {
        if request.ends_with(b"\r\n\r\n") {
            tcp.write_all(&response).await?;
            request.clear();
        }
    }
    Ok(())
}
