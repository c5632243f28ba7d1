/** For errors that repeat what a user wrote: a URL in the wrong place must not give away its password. */

export function hideUrlSecrets(text: string): string {
  return text
    .replace(/:\/\/.*@/s, "://***@")
    .replace(/(sentinel-auth=|[?&](?:password|key)=).*/s, "$1***");
}
