// A multi-tenant ticket service. Run it with: npm run example:service
import Fastify from 'fastify';
import { createCluster } from 'shardwise';
import { replyWithError } from './errors.js';
import { reportRoute } from './report.js';
import config from './shardwise.config.js';
import { ticketRoutes } from './tickets.js';

const cluster = createCluster(config);
await cluster.createSchema();

const app = Fastify({ logger: { level: 'error' } });
app.setErrorHandler(replyWithError);
ticketRoutes(app, cluster);
reportRoute(app, cluster, process.env.ADMIN_TOKEN);

// Fastify first lets the requests under way finish. The process then ends by itself.
app.addHook('onClose', () => cluster.close());
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void app.close());

console.log(`Listening on ${await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) })}`);
