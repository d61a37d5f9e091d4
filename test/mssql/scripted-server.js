// A server that speaks TDS to the real client and answers from a script. It runs no SQL.
import { once } from 'node:events';
import { createServer } from 'node:net';
import * as tds from './tds.js';

export const rows = tds.resultSet;
export const error = tds.serverError;
export const counted = (count, id = null) => rows({ shardwise_count: 'bigint', id: 'bigint' }, [[count, id]]);
/** In an answer: the server ends the transaction, never answers, or cuts the connection. */
export const [ROLL_BACK, HANG, DROP] = [Symbol('roll back'), Symbol('hang'), Symbol('drop')];

export class ScriptedServer {
  /** Every request after login, as { sql, declared, params }. */
  requests = [];
  logins = [];
  password = 'p@ss/word';
  #script = [];
  #meta = [];
  #blocks = 0;
  #sockets = new Set();
  #server = createServer((socket) => this.#serve(socket));

  static async start() {
    const server = new ScriptedServer();
    await once(server.#server.listen(0, '127.0.0.1'), 'listening');
    return server;
  }

  get port() {
    return this.#server.address().port;
  }

  url(password = this.password) {
    return `mssql://app:${encodeURIComponent(password)}@127.0.0.1:${this.port}/shop?encrypt=false`;
  }

  get connections() {
    return this.#sockets.size;
  }

  /** Answers the next request that matches, once. */
  next(pattern, ...answer) {
    this.#script.push({ pattern, answer });
  }

  /** The SQL of the requests since the last call, without the setting up of new connections. */
  sent() {
    return this.requests.splice(0).flatMap(({ sql }) => (/^(set ansi_nulls|SET LOCK_TIMEOUT)/.test(sql) ? [] : [sql]));
  }

  dropAll() {
    for (const socket of this.#sockets) socket.resetAndDestroy();
  }

  async stop() {
    this.dropAll();
    await new Promise((resolve) => this.#server.close(resolve));
  }

  /** Enough of our own tables for a cluster to start. Other writes count the rows that they seem to have. */
  #usualAnswer({ sql, params }) {
    if (sql.includes('FROM sys.tables'))
      return [rows({ name: 'nvarchar' }, this.#meta.length > 0 ? [['shardwise_meta']] : [])];
    if (sql.includes('MERGE INTO [shardwise_meta]')) this.#meta = [0, 2, 4, 6].map((at) => params.slice(at, at + 2));
    if (/^SELECT .* FROM \[shardwise_meta\]/.test(sql)) return [rows({ name: 'nvarchar', value: 'utf8' }, this.#meta)];
    if (sql.startsWith('INSERT INTO [shardwise_id_blocks]')) return [counted(1, ++this.#blocks)];
    return sql.includes('[shardwise_count]') ? [counted(1)] : [];
  }

  #serve(socket) {
    this.#sockets.add(socket);
    socket
      .setNoDelay()
      .on('error', () => {})
      .on('close', () => this.#sockets.delete(socket));
    const send = (...tokens) => socket.write(tds.packets(Buffer.concat(tokens)));
    let isHanging = false;
    const answer = (request, usual, last) => {
      this.requests.push(request);
      const at = this.#script.findIndex(({ pattern }) => pattern.test(request.sql));
      const tokens = at < 0 ? usual : this.#script.splice(at, 1)[0].answer;
      isHanging = tokens.includes(HANG);
      if (tokens.includes(DROP)) socket.resetAndDestroy();
      else if (!isHanging) send(...tokens.map((token) => (token === ROLL_BACK ? tds.rolledBack() : token)), last);
    };
    const onMessage = (type, body) => {
      if (type === tds.PACKET.prelogin) send(tds.prelogin());
      else if (type === tds.PACKET.login) {
        const login = tds.readLogin(body);
        this.logins.push(login);
        send(
          login.password === this.password
            ? tds.loggedIn()
            : Buffer.concat([error(18456, "Login failed for user 'app'.", 14), tds.done({ failed: true })]),
        );
      } else if (type === tds.PACKET.attention) {
        this.requests.push({ sql: 'ATTENTION' });
        if (isHanging) send(tds.done({ failed: true }));
        send(tds.done({ cancelled: true }));
      } else if (type === tds.PACKET.transaction) {
        const sql = tds.readTransactionRequest(body);
        answer({ sql }, [({ COMMIT: tds.committed, ROLLBACK: tds.rolledBack }[sql] ?? tds.begun)()], tds.done());
      } else if (type === tds.PACKET.call) {
        const request = tds.readCall(body);
        answer(request, this.#usualAnswer(request), tds.done({}, 0xfe));
      } else answer({ sql: tds.afterHeaders(body).toString('ucs2') }, [], tds.done());
    };
    socket.on('data', tds.messageReader(onMessage));
  }
}
