// A service provider on node-saml, with only the settings that it has no default for.
// Usage: node app.js PORT ISSUER CERTIFICATE
const { createServer } = require("node:http");
const { text } = require("node:stream/consumers");
const { SAML } = require("@node-saml/node-saml");

const [port, idp, idpCert] = process.argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const saml = new SAML({ issuer, callbackUrl: `${issuer}/acs`, entryPoint: `${idp}/saml/sso`, idpCert });

createServer(async (request, response) => {
  try {
    if (request.url === "/metadata") {
      response.end(saml.generateServiceProviderMetadata(null, null));
    } else if (request.url === "/login") {
      response.writeHead(302, { Location: await saml.getAuthorizeUrlAsync("", undefined, {}) }).end();
    } else {
      const { profile } = await saml.validatePostResponseAsync(Object.fromEntries(new URLSearchParams(await text(request))));
      response.end(JSON.stringify(profile));
    }
  } catch (error) {
    response.writeHead(403).end(String(error));
  }
}).listen(port, "127.0.0.1");
