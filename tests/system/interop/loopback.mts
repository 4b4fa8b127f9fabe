// Loaded before a server that has no setting for its address, so that it listens on loopback only.
import { Server } from "node:net";

const listen = Server.prototype.listen as (port: number, host: string, ready?: () => void) => Server;
Server.prototype.listen = function (this: Server, port: number | string, ready?: () => void): Server {
  return listen.call(this, Number(port), "127.0.0.1", ready);
} as typeof Server.prototype.listen;
