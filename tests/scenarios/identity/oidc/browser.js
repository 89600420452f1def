// A person at a browser, who fills in the provider's own pages.
//
// node browser.js confirm PAGE ACCOUNT             confirms a device's code
// node browser.js abort PAGE                       refuses it
// node browser.js tokens ISSUER CLIENT ACCOUNT...  prints an ID token for each account

const [action, place, ...rest] = process.argv.slice(2);

async function browse(page, answers) {
  const cookies = new Map();
  let [url, body] = [page, undefined];
  for (let step = 0; step < 20; step += 1) {
    const response = await fetch(url, {
      method: body ? 'POST' : 'GET',
      body,
      redirect: 'manual',
      headers: { cookie: [...cookies].map((pair) => pair.join('=')).join('; ') },
    });
    for (const [, name, value] of (response.headers.get('set-cookie') ?? '').matchAll(/(?:^|, )(_[\w.]+)=([^;]*)/g)) {
      cookies.set(name, value);
    }
    const html = await response.text();
    if (html.includes('Sign-in Success') || html.includes('was interrupted')) return;
    const next = response.headers.get('location') ?? html.match(/<form[^>]* action="([^"]*)"/)?.[1];
    if (!next) throw new Error(`${response.status} at ${url}: ${html}`);
    const hidden = [...html.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map((match) => match.slice(1));
    url = new URL(next, url);
    body = response.headers.has('location') ? undefined : new URLSearchParams([...hidden, ...Object.entries(answers)]);
  }
  throw new Error(`the pages never end, at ${url}`);
}

async function post(path, fields) {
  return (await fetch(place + path, { method: 'POST', body: new URLSearchParams(fields) })).json();
}

if (action === 'tokens') {
  const [client_id, ...accounts] = rest;
  for (const login of accounts) {
    const { device_code, verification_uri_complete } = await post('/device/auth', { client_id, scope: 'openid profile' });
    await browse(verification_uri_complete, { login, password: 'any' });
    const grant_type = 'urn:ietf:params:oauth:grant-type:device_code';
    console.log((await post('/token', { client_id, device_code, grant_type })).id_token);
  }
} else {
  await browse(place, action === 'abort' ? { abort: 'yes' } : { login: rest[0], password: 'any' });
}
