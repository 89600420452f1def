// An OpenID provider for the scenarios. Each start signs with a new key.
//
// node provider.js ISSUER ACCOUNTS.json [CERTIFICATE.pem KEY.pem]

import { generateKeyPairSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';

import Provider from 'oidc-provider';

const [issuer, accounts, certificate, key] = process.argv.slice(2);

const client = (client_id) => ({
  client_id,
  grant_types: ['urn:ietf:params:oauth:grant-type:device_code'],
  response_types: [],
  token_endpoint_auth_method: 'none',
});

const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });

const provider = new Provider(issuer, {
  clients: [client('spacewall'), client('wiki')],
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  cookies: { keys: ['only for tests'] },
  features: { deviceFlow: { enabled: true } },
  conformIdTokenClaims: false,
  claims: {
    profile: ['preferred_username', 'roles', 'org', 'site', 'trustedNode', 'localAccess', 'DA.role'],
  },
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ ...JSON.parse(readFileSync(accounts))[sub], sub }),
  }),
});

const server = certificate
  ? https.createServer({ cert: readFileSync(certificate), key: readFileSync(key) })
  : http.createServer();
const { hostname, port } = new URL(issuer);
server.on('request', provider.callback()).listen(port, hostname, () => console.log('listening'));
