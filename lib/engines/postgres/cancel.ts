import type pg from 'pg';

/** What pg knows of a connection but leaves out of its types. */
export type Client = pg.PoolClient & {
  readonly processID: number;
  readonly secretKey: number;
  readonly host: string;
  readonly port: number;
  readonly ssl: unknown;
  readonly sslNegotiation?: string;
  end(): Promise<void>;
};

type Wire = pg.Connection & {
  connect(portOrPath: number | string, host?: string): void;
  requestSsl(): void;
  cancel(processID: number, secretKey: number): void;
};

const LONGEST_WAIT_MS = 2000;

/**
 * The protocol's own cancel needs no login and no free connection, and passes through poolers. It goes the way that
 * the client went, since a proxy may take only TLS, which pg's `Client.cancel` does not speak.
 */
export function sendCancel(driver: typeof pg, { stream }: pg.PoolConfig, client: Client): Promise<void> {
  const { host, port, ssl, sslNegotiation, processID, secretKey } = client;
  return new Promise((resolve) => {
    const settings = { ssl, sslNegotiation, stream: typeof stream === 'function' ? stream : undefined };
    const wire = new driver.Connection(settings as pg.ConnectionConfig) as Wire;
    const finish = () => {
      clearTimeout(timer);
      wire.stream.destroy();
      resolve();
    };
    const timer = setTimeout(finish, LONGEST_WAIT_MS);
    wire.on('error', finish).on('end', finish);
    wire.once(ssl ? 'sslconnect' : 'connect', () => wire.cancel(processID, secretKey));
    if (ssl && sslNegotiation !== 'direct') wire.once('connect', () => wire.requestSsl());
    if (host.startsWith('/')) wire.connect(`${host}/.s.PGSQL.${port}`);
    else wire.connect(port, host);
  });
}
