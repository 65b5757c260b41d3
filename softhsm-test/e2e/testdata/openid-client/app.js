// A web application on openid-client's defaults, for one browser at a time.
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import * as client from 'openid-client'

const [issuer, id, secretFile, port] = process.argv.slice(2)
const self = `http://127.0.0.1:${port}`
const config = await client.discovery(new URL(issuer), id, readFileSync(secretFile, 'utf8'))
let verifier, tokens

const pages = {
  '/': async () => 'up',
  '/login': async () => {
    verifier = client.randomPKCECodeVerifier()
    return client.buildAuthorizationUrl(config, {
      redirect_uri: `${self}/callback`,
      scope: 'openid email',
      code_challenge: await client.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
    })
  },
  '/callback': async (url) => {
    tokens = await client.authorizationCodeGrant(config, url, { pkceCodeVerifier: verifier })
    return `hello ${(await client.fetchUserInfo(config, tokens.access_token, tokens.claims().sub)).email}`
  },
  '/refresh': async () => {
    tokens = await client.refreshTokenGrant(config, tokens.refresh_token)
    return `refreshed ${tokens.claims().email}`
  },
  '/introspect': async () => `active ${(await client.tokenIntrospection(config, tokens.access_token)).active}`,
  '/revoke': async () => {
    await client.tokenRevocation(config, tokens.access_token)
    return 'revoked'
  },
  '/logout': async () => client.buildEndSessionUrl(config, { id_token_hint: tokens.id_token, post_logout_redirect_uri: `${self}/bye` }),
  '/bye': async () => 'goodbye',
}

createServer(async (request, response) => {
  const url = new URL(request.url, self)
  try {
    const answer = await pages[url.pathname](url)
    if (answer instanceof URL) response.writeHead(303, { location: answer.href }).end()
    else response.end(answer)
  } catch (failure) {
    response.writeHead(500).end(`${failure.error ?? ''} ${failure.message}`)
  }
}).listen(port, '127.0.0.1')
